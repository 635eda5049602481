//! The update between two configs.

use std::collections::BTreeMap;

use crate::tree::{ConfigGroup, ConfigPolicy, ConfigUpdate, ConfigValue};

/// The smallest update that turns the channel group `old` into `new`. The versions in `new` are ignored.
///
/// If the two do not differ, the update is one that is refused for having no effect.
pub fn compute_update(channel_id: &str, old: &ConfigGroup, new: &ConfigGroup) -> ConfigUpdate {
    let (read, write) = old.change_to(new).map_or((None, None), |change| (change.read, Some(change.write)));
    ConfigUpdate {
        channel_id: channel_id.to_owned(),
        read_set: read.into(),
        write_set: write.into(),
        ..Default::default()
    }
}

/// One element's part in the read set and the write set.
struct Change<T> {
    read: Option<T>,
    write: T,
}

trait Diff: Sized {
    /// The version alone.
    fn reference(&self) -> Self;
    /// The whole element, at version 0.
    fn created(&self) -> Self;
    fn change_to(&self, new: &Self) -> Option<Change<Self>>;
}

macro_rules! leaves {
    ($($message:ty),*) => {$(
        impl Diff for $message {
            fn reference(&self) -> Self {
                Self { version: self.version, ..Default::default() }
            }

            fn created(&self) -> Self {
                Self { version: 0, ..self.clone() }
            }

            fn change_to(&self, new: &Self) -> Option<Change<Self>> {
                let write = Self { version: self.version.wrapping_add(1), ..new.clone() };
                (self.created() != new.created()).then_some(Change { read: None, write })
            }
        }
    )*};
}
leaves!(ConfigValue, ConfigPolicy);

impl Diff for ConfigGroup {
    fn reference(&self) -> Self {
        Self { version: self.version, ..Default::default() }
    }

    fn created(&self) -> Self {
        let empty = Self::new();
        Self { version: 0, ..compare_groups(&empty, self, true).1 }
    }

    fn change_to(&self, new: &Self) -> Option<Change<Self>> {
        let itself = self.mod_policy != new.mod_policy
            || self.special_fields != new.special_fields
            || !self.groups.keys().eq(new.groups.keys())
            || !self.values.keys().eq(new.values.keys())
            || !self.policies.keys().eq(new.policies.keys());
        let (read, write) = compare_groups(self, new, itself);
        (write != self.reference()).then_some(Change { read: Some(read), write })
    }
}

/// A group's read set and write set. A group that changes `itself` must list the members that stay as they are.
fn compare_groups(old: &ConfigGroup, new: &ConfigGroup, itself: bool) -> (ConfigGroup, ConfigGroup) {
    let (mut read, mut write) = (old.reference(), old.reference());
    (read.groups, write.groups) = compare_members(&old.groups, &new.groups, itself);
    (read.values, write.values) = compare_members(&old.values, &new.values, itself);
    (read.policies, write.policies) = compare_members(&old.policies, &new.policies, itself);
    if itself {
        write.version = old.version.wrapping_add(1);
        write.mod_policy = new.mod_policy.clone();
        write.special_fields = new.special_fields.clone();
    }
    (read, write)
}

type Members<T> = BTreeMap<String, T>;

fn compare_members<T: Diff>(old: &Members<T>, new: &Members<T>, list_all: bool) -> (Members<T>, Members<T>) {
    let (mut read, mut write) = (Members::new(), Members::new());
    for (name, after) in new {
        let change = match old.get(name) {
            None => Some(Change { read: None, write: after.created() }),
            Some(before) => before
                .change_to(after)
                .or_else(|| list_all.then(|| Change { read: Some(before.reference()), write: before.reference() })),
        };
        if let Some(change) = change {
            read.extend(change.read.map(|element| (name.clone(), element)));
            write.insert(name.clone(), change.write);
        }
    }
    (read, write)
}
