//! Runs a model, and judges the result.

use std::fmt::{self, Display};
use std::hash::Hash;

use stateright::{Checker, Expectation, HasDiscoveries, Model};

use crate::rolls::Rolls;
use crate::seals::Seals;
use crate::votes::Votes;

/// A model with its bounds and rules.
pub struct Case {
    pub name: String,
    pub(crate) subject: Subject,
}

pub(crate) enum Subject {
    Votes(Votes),
    Rolls(Rolls),
    Seals(Seals),
}

pub struct Report {
    bounds: String,
    states: usize,
    /// The property that failed, and the steps that led there.
    violation: Option<(&'static str, Vec<String>)>,
    /// What should have been possible and was not, which would make the case prove too little.
    unreached: Vec<&'static str>,
}

impl Case {
    /// Visits every state, unless one breaks a property.
    pub fn run(&self) -> Report {
        match self.subject {
            Subject::Votes(model) => explore(model),
            Subject::Rolls(model) => explore(model),
            Subject::Seals(model) => explore(model),
        }
    }
}

impl Report {
    pub fn holds(&self) -> bool {
        self.violation.is_none() && self.unreached.is_empty()
    }

    pub fn is_refuted(&self) -> bool {
        self.violation.is_some()
    }
}

fn explore<M>(model: M) -> Report
where
    M: Model + Display + Send + Sync + 'static,
    M::State: Clone + Hash + PartialEq + Send + Sync + fmt::Debug,
    M::Action: Clone + PartialEq + fmt::Debug,
{
    let checker = model.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let (model, mut discoveries) = (checker.model(), checker.discoveries());
    let (states, bounds) = (checker.unique_state_count(), model.to_string());
    let mut report = Report { bounds, states, violation: None, unreached: Vec::new() };
    for property in model.properties() {
        match (&property.expectation, discoveries.remove(property.name)) {
            (Expectation::Sometimes, None) => report.unreached.push(property.name),
            (Expectation::Always, Some(path)) => {
                // The checker may go on for a few steps after the first state that is wrong.
                let sound = path.into_vec().into_iter().take_while(|(state, _)| (property.condition)(model, state));
                let steps = sound.filter_map(|(state, step)| model.format_step(&state, step?));
                report.violation = Some((property.name, steps.collect()));
            }
            _ => {}
        }
    }
    report
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "  {}", self.bounds)?;
        match &self.violation {
            Some((property, steps)) => {
                writeln!(f, "  After {} states, this breaks \"{property}\":", self.states)?;
                steps.iter().zip(1..).try_for_each(|(step, number)| writeln!(f, "  {number:4}. {step}"))
            }
            None => {
                writeln!(f, "  Safe in all {} states", self.states)?;
                self.unreached.iter().try_for_each(|property| writeln!(f, "  But never: {property}"))
            }
        }
    }
}
