//! Durations in Go's syntax, such as `500ms` and `1h2m0.5s`.

use std::time::Duration;

const SECOND: u128 = 1_000_000_000;
/// Go counts nanoseconds in an `i64`.
const MAX_NANOS: u128 = i64::MAX as u128;
/// Further digits are worth less than a nanosecond in any unit.
const FRACTION_DIGITS: usize = 18;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a duration: {problem}; write it like 500ms, 2s or 1m30s")]
pub struct BadDuration {
    text: String,
    problem: &'static str,
}

/// Accepts what Go's `time.ParseDuration` accepts, except for durations below zero.
pub fn parse_duration(go_syntax: &str) -> Result<Duration, BadDuration> {
    match nanoseconds(go_syntax) {
        Ok(nanos) => Ok(Duration::from_nanos(nanos as u64)),
        Err(problem) => Err(BadDuration { text: go_syntax.chars().take(64).collect(), problem }),
    }
}

fn nanoseconds(text: &str) -> Result<u128, &'static str> {
    const TOO_LONG: &str = "it is longer than 292 years";
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    if rest == "0" {
        return Ok(0);
    }
    let mut total = 0;
    loop {
        let whole = take(&mut rest, |c| c.is_ascii_digit());
        let mut fraction = "";
        if let Some(after_point) = rest.strip_prefix('.') {
            rest = after_point;
            fraction = take(&mut rest, |c| c.is_ascii_digit());
        }
        if whole.is_empty() && fraction.is_empty() {
            return Err("a number is missing");
        }
        let unit = match take(&mut rest, |c| c != '.' && !c.is_ascii_digit()) {
            "ns" => 1,
            "us" | "\u{b5}s" | "\u{3bc}s" => 1_000,
            "ms" => 1_000_000,
            "s" => SECOND,
            "m" => 60 * SECOND,
            "h" => 3600 * SECOND,
            "" => return Err("a number has no unit"),
            _ => return Err("the units are ns, us, ms, s, m and h"),
        };
        let number = |digits: &str| if digits.is_empty() { Ok(0) } else { digits.parse::<u64>().map(u128::from) };
        let fraction = &fraction[..fraction.len().min(FRACTION_DIGITS)];
        total += number(whole).or(Err(TOO_LONG))? * unit;
        total += number(fraction).or(Err(TOO_LONG))? * unit / 10u128.pow(fraction.len() as u32);
        if total > MAX_NANOS {
            return Err(TOO_LONG);
        }
        if rest.is_empty() {
            return if total > 0 && text.starts_with('-') { Err("it is negative") } else { Ok(total) };
        }
    }
}

/// Splits off the leading characters that are wanted.
fn take<'a>(rest: &mut &'a str, wanted: impl Fn(char) -> bool) -> &'a str {
    let (head, tail) = rest.split_at(rest.find(|c| !wanted(c)).unwrap_or(rest.len()));
    *rest = tail;
    head
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_as_in_go() {
        let cases = [
            ("0", 0),
            ("-0s", 0),
            ("+5ns", 5),
            ("1.5µs", 1_500),
            (".5ms", 500_000),
            ("2.s", 2_000_000_000),
            ("1h1m0.25s", 3_660_250_000_000),
            ("0.1000000000000000000000001s", 100_000_000),
            ("9223372036854775807ns", i64::MAX as u64),
        ];
        for (text, nanos) in cases {
            assert_eq!(parse_duration(text), Ok(Duration::from_nanos(nanos)), "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "5", "s", ".s", "-", "-1s", "1d", "1 s", "1S", "1s2", "3000000h", "99999999999999999999999s"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
