//! Log levels in Fabric's syntax: `[<logger>[,<logger>…]=]<level>`, joined by colons.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use tracing::level_filters::LevelFilter;

/// The first parts of this program's own logger names.
const OWN: [&str; 10] =
    ["orderer", "chain", "mir", "lto", "ledger", "channel_config", "location", "msp", "token", "fabric_protos"];

#[derive(Clone, Copy, Debug, PartialEq)]
struct Level(&'static str, LevelFilter);

const INFO: Level = Level("info", LevelFilter::INFO);

#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    default: Level,
    /// A name covers the loggers below it too, unless it ends in a dot.
    loggers: BTreeMap<String, Level>,
}

#[derive(Debug, thiserror::Error)]
#[error("invalid logging specification {spec:?}: bad {what} {part:?}; write it like info or chain,mir=debug:warn")]
pub struct BadSpec {
    spec: String,
    what: &'static str,
    part: String,
}

impl Spec {
    pub const DEFAULT: Self = Self { default: INFO, loggers: BTreeMap::new() };

    pub fn level(&self, logger: &str) -> LevelFilter {
        let exact = format!("{logger}.");
        let parents = logger.rmatch_indices('.').map(|(end, _)| &logger[..end]);
        if let Some(level) = [&exact, logger].into_iter().chain(parents).find_map(|name| self.loggers.get(name)) {
            return level.1;
        }
        // Libraries log every frame at debug, so they speak up only when they are named.
        let own = logger.split('.').next().is_some_and(|first| OWN.contains(&first));
        if own { self.default.1 } else { self.default.1.min(LevelFilter::WARN) }
    }
}

impl FromStr for Spec {
    type Err = BadSpec;

    fn from_str(text: &str) -> Result<Self, BadSpec> {
        let bad = |what, part: &str| BadSpec { spec: text.to_owned(), what, part: part.to_owned() };
        let mut spec = Self::DEFAULT;
        for segment in text.split(':').map(str::trim).filter(|segment| !segment.is_empty()) {
            let Some((loggers, name)) = segment.split_once('=') else {
                spec.default = level(segment).ok_or_else(|| bad("segment", segment))?;
                continue;
            };
            let level = level(name).ok_or_else(|| bad("segment", segment))?;
            for logger in loggers.split(',').map(str::trim) {
                let word = |word: &str| {
                    !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "_#-".contains(c))
                };
                if !logger.strip_suffix('.').unwrap_or(logger).split('.').all(word) {
                    return Err(bad("logger name", logger));
                }
                spec.loggers.insert(logger.to_owned(), level);
            }
        }
        Ok(spec)
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.loggers.iter().try_for_each(|(logger, level)| write!(f, "{logger}={}:", level.0))?;
        f.write_str(self.default.0)
    }
}

fn level(name: &str) -> Option<Level> {
    Some(match name.trim().to_ascii_lowercase().as_str() {
        "payload" | "trace" => Level("payload", LevelFilter::TRACE),
        "debug" => Level("debug", LevelFilter::DEBUG),
        "info" | "notice" => INFO,
        "warn" | "warning" => Level("warn", LevelFilter::WARN),
        "error" | "critical" => Level("error", LevelFilter::ERROR),
        "dpanic" => Level("dpanic", LevelFilter::OFF),
        "panic" => Level("panic", LevelFilter::OFF),
        "fatal" => Level("fatal", LevelFilter::OFF),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(text: &str) -> Spec {
        text.parse().unwrap()
    }

    #[test]
    fn the_most_specific_name_decides() {
        let spec = spec("WARNING:orderer,chain=debug:orderer.cluster=error:mir.=info");
        assert_eq!(spec.level("orderer.grpc.deliver"), LevelFilter::DEBUG);
        assert_eq!(spec.level("orderer.cluster.link"), LevelFilter::ERROR);
        assert_eq!(spec.level("mir"), LevelFilter::INFO);
        assert_eq!(spec.level("mir.epoch"), LevelFilter::WARN);
        assert_eq!(spec.to_string(), "chain=debug:mir.=info:orderer=debug:orderer.cluster=error:warn");
    }

    #[test]
    fn debug_leaves_libraries_quiet_unless_they_are_named() {
        assert_eq!(spec("debug").level("ledger"), LevelFilter::DEBUG);
        assert_eq!(spec("debug").level("h2.codec"), LevelFilter::WARN);
        assert_eq!(spec("h2=debug").level("h2.codec"), LevelFilter::DEBUG);
    }

    #[test]
    fn a_bad_spec_is_refused_and_an_empty_one_means_info() {
        for text in ["loud", "=debug", "a=b=debug", "a=", "a..b=info", "a b=info"] {
            assert!(text.parse::<Spec>().is_err(), "{text}");
        }
        assert_eq!(spec("").to_string(), "info");
    }
}
