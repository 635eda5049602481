//! The results beside the paper's, as Markdown and as SVG.

use super::{Figure, Protocol, REQUEST_BYTES, SIZES};

const COLOURS: [&str; 3] = ["#d55e00", "#0072b2", "#009e73"];
const DASHED: &str = r#"stroke-dasharray="5 4""#;
/// The axis runs over these powers of ten.
const DECADES: [(f64, &str); 5] = [(1e2, "100"), (1e3, "1k"), (1e4, "10k"), (1e5, "100k"), (1e6, "1M")];

fn thousands(rate: f64) -> String {
    let decimals = if rate < 1e3 { 2 } else { usize::from(rate < 1e5) };
    format!("{:.decimals$}k", rate / 1e3)
}

pub fn table(figures: &[Figure]) -> String {
    let mut table = "| Bytes | Protocol | n | Simulated | Paper | Link limit | Copies | Stand-ins | Epoch changes |\n\
                     |---|---|---|---|---|---|---|---|---|\n"
        .to_owned();
    for Figure { case, throughput, copies, stand_ins, epoch_changes } in figures {
        table += &format!(
            "| {} | {} | {} | {} | {} | {} | {copies:.1} | {stand_ins} | {epoch_changes} |\n",
            case.request_bytes,
            case.protocol.name(),
            case.nodes,
            thousands(*throughput),
            case.paper().map(thousands).unwrap_or_default(),
            thousands(case.link_limit()),
        );
    }
    table
}

pub fn svg(figures: &[Figure]) -> String {
    let mut shapes = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 820 400" font-family="sans-serif" font-size="13">"#
            .into(),
        r#"<rect width="820" height="400" fill="white"/>"#.into(),
    ];
    for (left, bytes) in [60.0, 470.0].into_iter().zip(REQUEST_BYTES) {
        let x = |nodes: usize| left + 3.2 * nodes as f64;
        let y = |rate: f64| 310.0 - 67.0 * (rate / DECADES[0].0).log10();
        shapes.push(text(x(50), 24.0, "middle", &format!("Requests of {bytes} bytes ordered each second")));
        shapes.push(text(x(50), 346.0, "middle", "nodes"));
        shapes.extend(SIZES.map(|nodes| text(x(nodes), 328.0, "middle", &nodes.to_string())));
        for (rate, label) in DECADES {
            shapes.push(line(&[(left, y(rate)), (x(102), y(rate))], "#ddd", ""));
            shapes.push(text(left - 6.0, y(rate) + 4.0, "end", label));
        }
        for (protocol, colour) in Protocol::ALL.into_iter().zip(COLOURS) {
            let own = figures.iter().filter(|it| it.case.protocol == protocol && it.case.request_bytes == bytes);
            let simulated: Vec<_> = own.clone().map(|it| (x(it.case.nodes), y(it.throughput))).collect();
            let paper: Vec<_> = own.filter_map(|it| Some((x(it.case.nodes), y(it.case.paper()?)))).collect();
            for (points, style, fill) in [(paper, DASHED, "white"), (simulated, "", colour)] {
                shapes.push(line(&points, colour, style));
                let dot =
                    |(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{fill}" stroke="{colour}"/>"#);
                shapes.extend(points.into_iter().map(dot));
            }
        }
    }
    let protocols = Protocol::ALL.into_iter().zip(COLOURS).map(|(protocol, colour)| (protocol.name(), colour, ""));
    let keys = protocols.chain([("simulated", "#444", ""), ("measured in the paper", "#444", DASHED)]);
    for ((name, colour, style), left) in keys.zip([60.0, 160.0, 245.0, 490.0, 610.0]) {
        shapes.push(line(&[(left, 376.0), (left + 26.0, 376.0)], colour, style));
        shapes.push(text(left + 32.0, 380.0, "start", name));
    }
    shapes.join("\n") + "\n</svg>\n"
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

fn line(points: &[(f64, f64)], colour: &str, style: &str) -> String {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2" {style}/>"#, points.join(" "))
}
