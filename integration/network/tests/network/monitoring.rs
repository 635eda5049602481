//! The dashboard and the alert rules in `monitoring/`, against a Prometheus that scrapes real nodes.

use std::fs;
use std::path::Path;

use anyhow::ensure;
use channel_config::Shape;
use network_tests::{Load, Network, Service, eventually};
use serde_json::Value;

use crate::web::{ask, free_address, source};

struct Prometheus {
    api: String,
    _server: Service,
}

impl Prometheus {
    /// With the compose profile's settings, but for the addresses and a faster pace.
    fn start(network: &Network) -> Self {
        let (home, address) = (network.root().join("prometheus"), free_address());
        let mut settings =
            fs::read_to_string(source("docker-compose/prometheus.yaml")).unwrap().replace(": 5s", ": 1s");
        for node in &network.nodes {
            settings = settings.replace(&format!("orderer{}:7054", node.id()), &node.layout.operations().to_string());
        }
        fs::create_dir(&home).unwrap();
        fs::write(home.join("prometheus.yaml"), settings).unwrap();
        fs::copy(source("monitoring/alerts.yaml"), home.join("alerts.yaml")).unwrap();
        let flags =
            ["--config.file=prometheus.yaml", "--storage.tsdb.path=data", &format!("--web.listen-address={address}")];
        let server = Service::new(&home, Path::new("prometheus"), &flags, "Server is ready");
        server.start();
        Self { api: format!("http://{address}/api/v1"), _server: server }
    }

    /// Waits until the query gives series, each with a finite number, and returns them.
    #[track_caller]
    fn await_numbers(&self, query: &str) -> Vec<Value> {
        eventually(&format!("numbers from {query}"), || {
            // A malformed query never mends.
            let mut reply =
                ask(&format!("{}/query", self.api), &["--data-urlencode", &format!("query={query}")]).unwrap();
            let series: Vec<Value> = serde_json::from_value(reply["data"]["result"].take())?;
            let is_finite = |it: &Value| text(&it["value"][1]).parse().is_ok_and(f64::is_finite);
            ensure!(!series.is_empty() && series.iter().all(is_finite), "it gives {series:?}");
            Ok(series)
        })
    }

    /// Waits until exactly these alerts are pending or firing, of those that tell who is down.
    #[track_caller]
    fn await_alerts(&self, wanted: &[&str]) {
        eventually(&format!("the alerts {wanted:?}"), || {
            let reply = ask(&format!("{}/alerts", self.api), &[])?;
            let mut names: Vec<_> =
                items(&reply["data"]["alerts"]).map(|it| text(&it["labels"]["alertname"])).collect();
            names.retain(|name| ["ChannelStuck", "ConsenterUnreachable", "NoQuorum", "OrdererDown"].contains(name));
            names.sort_unstable();
            names.dedup();
            ensure!(names == wanted, "they are {names:?}");
            Ok(())
        })
    }

    fn rules(&self) -> Vec<Value> {
        let reply = ask(&format!("{}/rules", self.api), &[]).unwrap();
        items(&reply["data"]["groups"]).flat_map(|group| items(&group["rules"])).cloned().collect()
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

/// The metrics in a query. Of the other words with an underscore, functions have a parenthesis and labels' values quotes.
fn metrics_in(query: &str) -> impl Iterator<Item = &str> {
    let words =
        query.split('"').step_by(2).flat_map(|code| code.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_'));
    let names = words.filter(|word| word.contains('_') && !word.ends_with('('));
    names.map(|name| name.trim_end_matches(|c: char| !c.is_alphanumeric()))
}

/// Runs the dashboard's queries as Grafana would, with the first value of each variable.
fn check_dashboard(prometheus: &Prometheus) {
    let dashboard: Value = serde_json::from_slice(&fs::read(source("monitoring/dashboard.json")).unwrap()).unwrap();
    let mut variables = vec![("$__rate_interval".to_owned(), "1m".to_owned()), ("$__range".into(), "30m".into())];
    let fill = |query: &str, variables: &[(String, String)]| {
        variables.iter().fold(query.to_owned(), |query, (name, value)| query.replace(name, value))
    };
    for variable in items(&dashboard["templating"]["list"]).filter(|variable| variable["type"] == "query") {
        let arguments = text(&variable["query"]).strip_prefix("label_values(").and_then(|it| it.strip_suffix(')'));
        let (selector, label) = arguments.and_then(|it| it.rsplit_once(", ")).expect("label_values(selector, label)");
        let series = prometheus.await_numbers(&fill(selector, &variables));
        let value = variable["allValue"].as_str().unwrap_or(text(&series[0]["metric"][label]));
        variables.push((format!("${}", text(&variable["name"])), value.to_owned()));
    }
    let mut count = 0;
    for panel in items(&dashboard["panels"]).filter(|panel| panel["type"] != "row") {
        assert!(items(&panel["targets"]).next().is_some(), "{} has no query", panel["title"]);
        for target in items(&panel["targets"]) {
            let series = prometheus.await_numbers(&fill(text(&target["expr"]), &variables));
            for (label, _) in text(&target["legendFormat"]).split("{{").filter_map(|rest| rest.split_once("}}")) {
                assert!(series.iter().all(|it| it["metric"][label].is_string()), "{} lacks {label}", target["expr"]);
            }
            count += 1;
        }
    }
    println!("All {count} queries of the dashboard give numbers");
}

#[test]
#[ignore = "SKIPPED here: `make monitoring-test` runs it, with Prometheus"]
fn the_dashboard_and_the_alerts_work_on_a_real_network() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let prometheus = Prometheus::start(&network);
    let load = Load::light(&channel, &network.nodes);
    load.advance(40);
    prometheus.await_numbers("sum(up) == 4");
    prometheus.await_alerts(&[]);

    let leader = channel.await_lone_leader(&network.nodes[0]) as usize - 1;
    network.nodes[leader].kill();
    prometheus.await_alerts(&["ConsenterUnreachable", "OrdererDown"]);
    check_dashboard(&prometheus);

    // `promtool` tests the rules on made-up series, and so cannot see a name that no node exports.
    let (rules, tests) = (prometheus.rules(), fs::read_to_string(source("monitoring/alerts-test.yaml")).unwrap());
    assert!(!rules.is_empty());
    for rule in &rules {
        assert_eq!(rule["health"], "ok", "{rule}");
        metrics_in(text(&rule["query"])).for_each(|metric| _ = prometheus.await_numbers(metric));
        assert!(tests.contains(&format!("alertname: {}\n", text(&rule["name"]))), "{} has no test", rule["name"]);
    }

    network.nodes[(leader + 1) % 4].kill();
    prometheus.await_alerts(&["ChannelStuck", "ConsenterUnreachable", "NoQuorum", "OrdererDown"]);
}
