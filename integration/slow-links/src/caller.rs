//! Which process dialled a connection. On loopback all callers have one address, so only Linux's /proc can tell.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::path::Path;

const SOCKETS: &str = "/proc/net/tcp";
/// The table is no snapshot: a row can be skipped while other sockets come and go.
const READS: usize = 5;

pub fn check_platform() -> io::Result<()> {
    fs::metadata(SOCKETS).map(drop)
}

/// The position in `pids` of the process that is connected from port `from` to port `to`, if it is among them.
pub fn find(pids: &[u32], from: u16, to: u16) -> io::Result<Option<usize>> {
    let socket = format!("socket:[{}]", inode(from, to)?);
    for (position, &pid) in pids.iter().enumerate() {
        if holds(pid, Path::new(&socket))? {
            return Ok(Some(position));
        }
    }
    Ok(None)
}

fn inode(from: u16, to: u16) -> io::Result<String> {
    let host = u32::from_ne_bytes(Ipv4Addr::LOCALHOST.octets());
    let ends = format!("{host:08X}:{from:04X} {host:08X}:{to:04X}");
    for _ in 0..READS {
        let table = fs::read_to_string(SOCKETS)?;
        if let Some(inode) = table.lines().find(|row| row.contains(&ends)).and_then(|row| row.split_whitespace().nth(9))
        {
            return Ok(inode.to_owned());
        }
    }
    Err(io::Error::other(format!("{SOCKETS} has no connection from port {from}")))
}

fn holds(pid: u32, socket: &Path) -> io::Result<bool> {
    match fs::read_dir(format!("/proc/{pid}/fd")) {
        Ok(files) => Ok(files.flatten().any(|file| fs::read_link(file.path()).is_ok_and(|target| target == socket))),
        // The others carry on when a node has ended.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_connection_is_traced_to_its_process() -> io::Result<()> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let stream = TcpStream::connect(listener.local_addr()?)?;
        let (from, to) = (stream.local_addr()?.port(), stream.peer_addr()?.port());
        let ended = u32::MAX;
        assert_eq!(find(&[ended, std::process::id()], from, to)?, Some(1));
        assert_eq!(find(&[ended], from, to)?, None);
        assert!(find(&[ended], 0, to).is_err());
        Ok(())
    }
}
