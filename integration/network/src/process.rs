//! Child processes.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{env, thread};

use anyhow::{Context, ensure};

use crate::{Usage, eventually};

const LOG_LINES_SHOWN: usize = 40;

/// The node that was built with these tests.
pub fn node_program() -> PathBuf {
    // Cargo names it to a test. The drills lie beside it.
    env::var_os("CARGO_BIN_EXE_test-node")
        .map_or_else(|| env::current_exe().unwrap().with_file_name("test-node"), PathBuf::from)
}

/// A command that inherits no variable that could point it at another network.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let is_passed_on = |name: &str| {
        ["PATH", "TMPDIR", "RUST_BACKTRACE", "FABRIC_LOGGING_SPEC"].contains(&name) || name.starts_with("ORDERER_MIR_")
    };
    let mut command = Command::new(program);
    command.env_clear().envs(env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_passed_on)));
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran { code: output.status.code(), stdout, stderr }
}

impl Ran {
    #[track_caller]
    pub fn expect_code(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}{}", self.stdout, self.stderr);
        self
    }
}

/// A shell command that runs when this is dropped, or when this process ends, even by SIGKILL. It leads a process group.
pub struct Cleanup(Child);

impl Cleanup {
    pub fn new(script: &str, arguments: &[&Path]) -> Self {
        let mut shell = command("sh");
        shell.args(["-c", &format!("read -r _; {script}"), "sh"]).args(arguments);
        Self(shell.stdin(Stdio::piped()).process_group(0).spawn().expect("sh starts"))
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.0.wait();
    }
}

/// A server that runs in its `home` folder, and appends its output to a log there.
pub struct Service {
    home: PathBuf,
    ready_line: &'static str,
    command: RefCell<Vec<OsString>>,
    variables: RefCell<Vec<(String, OsString)>>,
    running: RefCell<Option<Running>>,
}

struct Running {
    child: Child,
    _group: Cleanup,
}

impl Service {
    pub fn new(home: &Path, program: &Path, arguments: &[&str], ready_line: &'static str) -> Self {
        let words = [program.into()].into_iter().chain(arguments.iter().map(OsString::from));
        Self {
            home: home.to_owned(),
            ready_line,
            command: RefCell::new(words.collect()),
            variables: RefCell::new(vec![("FABRIC_CFG_PATH".to_owned(), home.into())]),
            running: RefCell::default(),
        }
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Holds from the next start on.
    pub fn set_program(&self, program: &Path) {
        self.command.borrow_mut()[0] = program.into();
    }

    /// Holds from the next start on.
    pub fn set(&self, variable: &str, value: impl AsRef<OsStr>) {
        self.variables.borrow_mut().push((variable.to_owned(), value.as_ref().to_owned()));
    }

    /// Runs it under a limit of the shell's `ulimit`, such as `-n`. Holds from the next start on.
    pub fn limit(&self, option: &str, value: u64) {
        let script = format!(r#"ulimit {option} {value} && exec "$@""#);
        self.command.borrow_mut().splice(..0, ["sh", "-c", &script, "sh"].map(OsString::from));
    }

    /// What it has used since its start. `None` without Linux's `/proc`.
    pub fn usage(&self) -> Option<Usage> {
        Usage::of(self.running.borrow().as_ref().expect("it runs").child.id())
    }

    /// Returns once it serves.
    pub fn start(&self) {
        let starts = self.log().matches(self.ready_line).count();
        self.spawn();
        eventually(&format!("{self} to start"), || {
            assert_eq!(self.exit_status(), None, "{self} ended as it started");
            ensure!(self.log().matches(self.ready_line).count() > starts, "it has not logged {:?}", self.ready_line);
            Ok(())
        });
    }

    /// Gives what it logs before it ends with the code 1.
    #[track_caller]
    pub fn fail_to_start(&self) -> String {
        let earlier = self.log().len();
        self.spawn();
        let status = eventually(&format!("{self} to end"), || self.exit_status().context("it still runs"));
        self.running.take();
        assert_eq!(status.code(), Some(1));
        self.log().split_off(earlier)
    }

    /// Returns at once.
    pub fn spawn(&self) {
        assert!(self.running.borrow().is_none(), "{self} runs already");
        let log = File::options().create(true).append(true).open(self.log_file()).unwrap();
        let (words, group) = (self.command.borrow(), Cleanup::new("kill -s KILL 0", &[]));
        let child = command(&words[0])
            .args(&words[1..])
            .envs(self.variables.borrow().iter().cloned())
            .current_dir(&self.home)
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .process_group(group.0.id().cast_signed())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {:?}: {error}", words[0]));
        self.running.replace(Some(Running { child, _group: group }));
    }

    pub fn is_running(&self) -> bool {
        self.running.borrow().is_some()
    }

    /// SIGKILL.
    pub fn kill(&self) {
        assert_eq!(self.exit_status(), None, "{self} had ended by itself");
        self.running.take().expect("it runs");
    }

    /// Sends a signal, such as `TERM`, and waits for the end.
    pub fn stop(&self, signal: &str) -> ExitStatus {
        self.signal(signal);
        self.await_end()
    }

    /// For a process that is expected to end by itself.
    pub fn await_end(&self) -> ExitStatus {
        let status = eventually(&format!("{self} to stop"), || self.exit_status().context("it still runs"));
        self.running.take();
        status
    }

    /// Its sockets stay open, and nothing answers on them.
    pub fn freeze(&self) {
        self.signal("STOP");
    }

    pub fn thaw(&self) {
        self.signal("CONT");
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_file()).unwrap_or_default()).into_owned()
    }

    pub fn signal(&self, name: &str) {
        assert_eq!(self.exit_status(), None, "{self} had ended by itself");
        let pid = self.running.borrow().as_ref().expect("it runs").child.id();
        run(command("sh").args(["-c", &format!("kill -s {name} {pid}")])).expect_code(0);
    }

    fn exit_status(&self) -> Option<ExitStatus> {
        self.running.borrow_mut().as_mut()?.child.try_wait().unwrap()
    }

    fn log_file(&self) -> PathBuf {
        self.home.join("output.log")
    }
}

impl std::fmt::Display for Service {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.home.file_name().unwrap_or_default().display().fmt(f)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Service {
    /// No test passes if one of its processes ended unasked, or survived a panic.
    fn drop(&mut self) {
        let ended = self.exit_status();
        self.running.take();
        let log = self.log();
        let panic = log.lines().find(|line| line.contains("panicked at"));
        let failed = ended.is_some() || panic.is_some();
        if failed || thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("\n---- the end of {} ----\n{tail}", self.log_file().display());
        }
        assert!(!failed || thread::panicking(), "{self} ended unasked ({ended:?}) or panicked ({panic:?})");
    }
}
