//! The catalog's folder. Opening a sled database reads all of it, so none may grow large: a full one is written out
//! as a run, and the next generation begins with the few entries that belong in sled.
//!
//! | Name | Holds |
//! |---|---|
//! | `v1`, then `v2-<generation>` | The database. The oldest counts, since it is removed only once the next is whole |
//! | `run-<generation>` | An earlier generation's entries. The database lists the runs that count |

use std::collections::VecDeque;
use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::database::Changes;
use super::index::{self, RUN};
use super::run::{Builder, Run};
use super::store::{Store, contain};
use crate::Error;

#[derive(Clone)]
pub struct Generation {
    pub folder: PathBuf,
    number: u64,
}

/// What takes a full database's place.
pub struct Successor {
    pub generation: Generation,
    pub store: Store,
    pub run: Run,
}

impl Generation {
    pub fn first(folder: &Path) -> Generation {
        Generation { folder: folder.to_owned(), number: 0 }
    }

    pub fn find(folder: &Path) -> Generation {
        let number = |name: &str| if name == "v1" { Some(0) } else { name.strip_prefix("v2-")?.parse().ok() };
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let oldest = entries.filter_map(|entry| number(entry.file_name().to_str()?)).min();
        Generation { folder: folder.to_owned(), number: oldest.unwrap_or(0) }
    }

    pub fn database(&self) -> PathBuf {
        self.folder.join(if self.number == 0 { "v1".into() } else { format!("v2-{}", self.number) })
    }

    pub fn load_runs(&self, store: &Store) -> Result<VecDeque<Run>, Error> {
        let listed = store.range(&index::key(RUN, 0), &index::key(RUN, u64::MAX), usize::MAX)?;
        listed.iter().map(|(key, _)| index::number_in(key).and_then(|it| contain(|| Run::load(self.run(it))))).collect()
    }

    /// Writes `store` out. `height` is above all of its blocks.
    pub fn succeed(&self, store: &Store, height: u64) -> Result<Successor, Error> {
        let listing = (index::key(RUN, self.number), Some(Bytes::copy_from_slice(&height.to_be_bytes())));
        let mut carried = Changes::from([listing]);
        let mut builder = contain(|| Builder::create(&self.run(self.number)))?;
        store.for_each(|key, value| {
            if !index::stays_in_sled(key, &value) {
                return builder.add(key, value);
            }
            carried.insert(key.to_vec(), Some(value));
            Ok(())
        })?;
        let run = contain(|| builder.finish())?;
        let generation = Generation { folder: self.folder.clone(), number: self.number + 1 };
        let _ = fs::remove_dir_all(generation.database());
        let store = Store::open(&generation.database())?;
        store.save(carried)?;
        for folder in [&generation.database(), &self.folder] {
            contain(|| Ok(fs::File::open(folder)?.sync_all()?))?;
        }
        Ok(Successor { generation, store, run })
    }

    /// Removes all but this database and these runs. What cannot be removed now is tried again the next time.
    pub fn tidy(&self, runs: &VecDeque<Run>) {
        let (database, trash) = (self.database(), self.folder.join("trash"));
        let _ = fs::remove_dir_all(&trash);
        for path in fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if path.is_dir() && path != database {
                // Half of a database must not be taken for the one that counts.
                let _ = fs::rename(&path, &trash).and_then(|()| fs::remove_dir_all(&trash));
            } else if runs.iter().all(|run| run.path != path) {
                let _ = fs::remove_file(path);
            }
        }
    }

    fn run(&self, number: u64) -> PathBuf {
        self.folder.join(format!("run-{number}"))
    }
}
