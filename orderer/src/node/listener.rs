//! A listening socket: its limit on connections, and their handshakes.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use prometheus::IntCounter;
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use crate::concerns;
use crate::settings::Address;
use crate::tls::{self, Caller};

const BACKLOG: i32 = 4096;
/// The wait after a failed accept, which mostly means that the process is out of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Anyone can make a handshake fail, so each listener warns at most this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

pub trait Io: AsyncBufRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncBufRead + AsyncWrite + Send + Unpin> Io for T {}

/// A client that has finished its handshake and begun to speak.
pub struct Connection {
    pub io: Box<dyn Io>,
    pub caller: Caller,
}

pub struct Limits {
    pub connections: usize,
    /// What allows more of them, if anything does.
    pub raised_by: Option<&'static str>,
    pub handshake: Duration,
    pub refusals: IntCounter,
}

pub struct Listener {
    socket: TcpListener,
    gate: Arc<Gate>,
}

struct Gate {
    /// The setting that gave the address.
    setting: &'static str,
    tls: Option<TlsAcceptor>,
    limits: Limits,
    last_warning: Mutex<Option<Instant>>,
}

impl Listener {
    pub async fn bind(
        setting: &'static str,
        address: &Address,
        tls: Option<TlsAcceptor>,
        limits: Limits,
    ) -> Result<Self> {
        let socket = bind(address).await.with_context(|| {
            format!("cannot listen on {address} ({setting}); choose an address of this host and a port that is free")
        })?;
        Ok(Self { socket, gate: Arc::new(Gate { setting, tls, limits, last_warning: Mutex::default() }) })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves each connection in a task of its own. Dropping the future closes them all.
    pub async fn serve<F>(self, serve: impl Fn(Connection) -> F + Clone + Send + 'static)
    where
        F: Future<Output = ()> + Send,
    {
        let Self { socket, gate } = self;
        let mut connections = JoinSet::new();
        loop {
            let (socket, address) = match socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    gate.warn(&format!("Cannot accept a connection: {error}"));
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let address = SocketAddr::new(address.ip().to_canonical(), address.port());
            while connections.try_join_next().is_some() {}
            if connections.len() >= gate.limits.connections {
                gate.limits.refusals.inc();
                gate.limits.raised_by.into_iter().for_each(concerns::note_refusal);
                gate.warn(&format!("Refused {address}: the limit of {} connections is reached", connections.len()));
                continue;
            }
            let (gate, serve) = (gate.clone(), serve.clone());
            connections.spawn(async move {
                match tokio::time::timeout(gate.limits.handshake, gate.handshake(socket, address)).await {
                    Ok(Ok(connection)) => serve(connection).await,
                    // Only TLS itself refuses with this kind. The rest are port checks and clients that gave up.
                    Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                        gate.warn(&format!("TLS handshake with {address} failed: {error}"));
                    }
                    Ok(Err(error)) => tracing::debug!("{address} left during its handshake: {error}"),
                    Err(_) => gate.warn(&format!("{address} did not begin a request within General.ConnectionTimeout")),
                }
            });
        }
    }
}

impl Gate {
    async fn handshake(&self, socket: TcpStream, address: SocketAddr) -> io::Result<Connection> {
        let socket = tls::prepare(socket)?;
        let (mut io, certificate): (Box<dyn Io>, _) = match &self.tls {
            None => (Box::new(socket), None),
            Some(acceptor) => {
                let stream = acceptor.accept(tls::Masked::new(socket)).await?;
                let certificate = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first());
                let certificate = certificate.map(|der| Arc::from(&der[..]));
                (Box::new(stream), certificate)
            }
        };
        // In HTTP the client speaks first, so a silent one falls under the handshake's time limit too.
        io.fill_buf().await?;
        Ok(Connection { io, caller: Caller { address, certificate } })
    }

    fn warn(&self, message: &str) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(listener = self.setting, "{message}");
        } else {
            tracing::debug!(listener = self.setting, "{message}");
        }
    }
}

/// Chooses as Go does: both IP versions for "every interface", and IPv4 first for a name.
async fn bind(Address { host, port }: &Address) -> io::Result<TcpListener> {
    if ["", "0.0.0.0", "::"].contains(&host.as_str()) {
        return listen((Ipv6Addr::UNSPECIFIED, *port).into())
            .or_else(|_| listen((Ipv4Addr::UNSPECIFIED, *port).into()));
    }
    let addresses = tokio::net::lookup_host((host.as_str(), *port)).await?;
    listen(addresses.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::AddrNotAvailable)?)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // On Windows this option would let two programs share the port.
    socket.set_reuse_address(cfg!(unix))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

#[cfg(test)]
pub(super) mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;
    use crate::metrics::Metrics;

    pub const NEVER: Duration = Duration::from_hours(1);

    pub async fn loopback(port: u16, connections: usize, handshake: Duration) -> Result<Listener> {
        let limits =
            Limits { raised_by: None, connections, handshake, refusals: Metrics::new().refused_connections.clone() };
        Listener::bind("General.ListenPort", &Address { host: "127.0.0.1".into(), port }, None, limits).await
    }

    async fn echo_server(connections: usize, handshake: Duration) -> SocketAddr {
        let listener = loopback(0, connections, handshake).await.unwrap();
        let address = listener.address().unwrap();
        tokio::spawn(listener.serve(|connection| async {
            let (mut reader, mut writer) = tokio::io::split(connection.io);
            _ = tokio::io::copy(&mut reader, &mut writer).await;
        }));
        address
    }

    async fn echoes(client: &mut TcpStream) -> bool {
        client.write_u8(7).await.is_ok() && client.read_u8().await.is_ok()
    }

    #[tokio::test]
    async fn a_silent_client_blocks_nobody_and_one_over_the_limit_is_refused_at_once() {
        let address = echo_server(2, NEVER).await;
        let silent = TcpStream::connect(address).await.unwrap();
        let mut second = TcpStream::connect(address).await.unwrap();
        assert!(echoes(&mut second).await);
        assert!(!echoes(&mut TcpStream::connect(address).await.unwrap()).await);
        drop(silent);
        while !echoes(&mut TcpStream::connect(address).await.unwrap()).await {}
        assert!(echoes(&mut second).await);
    }

    #[tokio::test]
    async fn a_silent_client_is_dropped_after_the_handshake_timeout() {
        let mut silent = TcpStream::connect(echo_server(2, Duration::from_millis(10)).await).await.unwrap();
        assert!(silent.read_u8().await.is_err());
    }

    #[tokio::test]
    async fn a_port_in_use_is_reported_with_its_setting() {
        let first = loopback(0, 1, NEVER).await.unwrap();
        let error = loopback(first.address().unwrap().port(), 1, NEVER).await.err().unwrap();
        assert!(error.to_string().contains("General.ListenPort"), "{error}");
    }
}
