//! Turns an event into exactly one line, whatever text it carries.

use std::fmt::{self, Write};

use serde_json::{Map, Value};
use time::OffsetDateTime;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber, span};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

/// A message or a field is cut here, so that no client fills the disk with its own words.
const MAX_TEXT_BYTES: usize = 4096;

#[derive(Clone, Copy)]
pub enum Format {
    Text { colour: bool },
    Json,
}

/// Hands each line to `sink`.
pub struct Lines<F> {
    pub format: Format,
    pub sink: F,
}

/// A module's path as Fabric would name its logger.
pub fn logger_name(target: &str) -> String {
    target.replacen("mir_orderer", "orderer", 1).replace("::", ".")
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, F: Fn(&str) + 'static> Layer<S> for Lines<F> {
    fn on_new_span(&self, attributes: &span::Attributes<'_>, id: &span::Id, context: Context<'_, S>) {
        let mut record = Record::default();
        attributes.record(&mut record);
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(record);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut record = Record::default();
        for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            record.fields.extend(span.extensions().get::<Record>().into_iter().flat_map(|span| span.fields.clone()));
        }
        event.record(&mut record);
        let (level, logger) = (*event.metadata().level(), logger_name(event.metadata().target()));
        let now = OffsetDateTime::now_utc();
        let line = match self.format {
            Format::Text { colour } => record.text(now, level, &logger, colour),
            Format::Json => record.json(now, level, logger),
        };
        (self.sink)(&(line + "\n"));
    }
}

#[derive(Default)]
struct Record {
    message: String,
    fields: Vec<(&'static str, Value)>,
}

impl Record {
    fn text(self, now: OffsetDateTime, level: Level, logger: &str, colour: bool) -> String {
        let code = match level {
            Level::ERROR => 31,
            Level::WARN => 33,
            Level::INFO => 34,
            _ => 36,
        };
        let (hour, minute, second, milli) = now.to_hms_milli();
        let head = format!("{} {hour:02}:{minute:02}:{second:02}.{milli:03} UTC {level:<5} [{logger}]", now.date());
        let mut line = if colour { format!("\x1b[{code}m{head}\x1b[0m ") } else { head + " " };
        for c in self.message.chars() {
            // Besides control characters, this escapes line separators and marks that reverse the text.
            if "\"'\\".contains(c) { line.push(c) } else { line.extend(c.escape_debug()) }
        }
        let plain = |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_graphic() && !"\"=".contains(c));
        for (name, value) in self.fields {
            let _ = match value {
                Value::String(text) if plain(&text) => write!(line, " {name}={text}"),
                Value::String(text) => write!(line, " {name}={text:?}"),
                other => write!(line, " {name}={other}"),
            };
        }
        line
    }

    /// With the keys that Fabric's JSON logs have.
    fn json(self, now: OffsetDateTime, level: Level, logger: String) -> String {
        let mut object: Map<_, _> = self.fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        object.insert("level".into(), level.as_str().to_ascii_lowercase().into());
        object.insert("ts".into(), ((now.unix_timestamp_nanos() / 1000) as f64 / 1e6).into());
        object.insert("name".into(), logger.into());
        object.insert("msg".into(), self.message.into());
        Value::Object(object).to_string()
    }
}

impl Visit for Record {
    fn record_str(&mut self, field: &Field, value: &str) {
        let mut text = value[..value.floor_char_boundary(MAX_TEXT_BYTES)].to_owned();
        if text.len() < value.len() {
            text.push('…');
        }
        match field.name() {
            "message" => self.message = text,
            name => self.fields.push((name, text.into())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.into()));
    }
}

#[cfg(test)]
mod tests {
    use tracing_subscriber::layer::SubscriberExt;

    use super::*;

    const HOSTILE: &str = "a\nINFO forged\r\x1b[2J\u{2028}\u{202e}";

    fn line(format: Format, text: &str) -> String {
        let (sender, lines) = std::sync::mpsc::channel();
        let sink = move |line: &str| sender.send(line.to_owned()).unwrap();
        tracing::subscriber::with_default(tracing_subscriber::registry().with(Lines { format, sink }), || {
            let _span = tracing::warn_span!("chain", channel = "one").entered();
            tracing::warn!(height = 7, said = text, "Refused {text}");
        });
        lines.try_recv().unwrap()
    }

    #[test]
    fn a_users_text_cannot_forge_a_line_or_steer_a_terminal() {
        let line = line(Format::Text { colour: false }, HOSTILE);
        let escaped = r"a\nINFO forged\r\u{1b}[2J\u{2028}\u{202e}";
        let end =
            format!("WARN  [orderer.logging.format.tests] Refused {escaped} channel=one height=7 said=\"{escaped}\"\n");
        assert!(line.ends_with(&end), "{line}");
    }

    #[test]
    fn json_lines_keep_the_text_and_the_types() {
        let line = line(Format::Json, HOSTILE);
        assert_eq!(line.matches('\n').count(), 1);
        let object: Value = serde_json::from_str(&line).unwrap();
        assert_eq!(
            (&object["level"], &object["height"], &object["said"]),
            (&"warn".into(), &7.into(), &HOSTILE.into())
        );
    }

    #[test]
    fn long_text_is_cut() {
        assert!(line(Format::Json, &"€".repeat(100_000)).len() < 3 * MAX_TEXT_BYTES);
    }
}
