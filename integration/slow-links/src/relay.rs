//! Stands in for each node at the port that the channel's config names, and passes connections on to its real port.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use socket2::SockRef;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::{JoinSet, spawn_blocking};

use crate::caller;
use crate::uplink::Uplink;
use crate::wire::carry;

const BACKLOG: u32 = 1024;
const CAPPED_RECEIVE_BUFFER: u32 = 64 << 10;
const ETHERNET_SEGMENT: u32 = 1460;

#[derive(Clone, Copy)]
pub struct Node {
    pub port: u16,
    pub real_port: u16,
    pub pid: u32,
}

pub struct Relay {
    nodes: Vec<Node>,
    /// One for each node.
    uplinks: Vec<Uplink>,
    delay: Duration,
    capped: bool,
}

impl Relay {
    pub fn new(nodes: Vec<Node>, delay: Duration, mbit: Option<NonZero<u32>>) -> Self {
        let uplinks = nodes.iter().map(|_| Uplink::new(mbit)).collect();
        Self { nodes, uplinks, delay, capped: mbit.is_some() }
    }

    /// A listener for each node.
    pub fn listen(&self) -> anyhow::Result<Vec<TcpListener>> {
        let listen = |port| {
            let socket = self.socket()?;
            socket.set_reuseaddr(true)?;
            socket.bind(loopback(port))?;
            socket.listen(BACKLOG)
        };
        let ports = self.nodes.iter().map(|node| node.port);
        ports.map(|port| listen(port).with_context(|| format!("cannot listen on {}", loopback(port)))).collect()
    }

    /// Runs until a listener fails.
    pub async fn serve(self, listeners: Vec<TcpListener>) -> anyhow::Result<()> {
        let relay = Arc::new(self);
        let accept = |(callee, listener)| relay.clone().accept(listener, callee);
        let mut accepting: JoinSet<_> = listeners.into_iter().enumerate().map(accept).collect();
        accepting.join_next().await.context("there is no node")??.context("cannot accept a connection")
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, callee: usize) -> io::Result<()> {
        loop {
            let (inbound, from) = listener.accept().await?;
            let relay = self.clone();
            tokio::spawn(async move {
                if let Err(error) = relay.connect(inbound, from.port(), callee).await {
                    eprintln!("slow-links: dropped a call to port {}: {error}", relay.nodes[callee].port);
                }
            });
        }
    }

    /// Fails only if the link cannot be set up. How it ends is the nodes' affair.
    async fn connect(&self, mut inbound: TcpStream, from: u16, callee: usize) -> io::Result<()> {
        let Node { port, real_port, .. } = self.nodes[callee];
        let pids: Vec<_> = self.nodes.iter().map(|node| node.pid).collect();
        let caller = spawn_blocking(move || caller::find(&pids, from, port)).await??;
        let mut outbound = self.socket()?.connect(loopback(real_port)).await?;
        inbound.set_nodelay(true)?;
        outbound.set_nodelay(true)?;

        match caller {
            Some(caller) if caller != callee => {
                let ((from_caller, to_caller), (from_callee, to_callee)) = (inbound.split(), outbound.split());
                let _ = tokio::join!(
                    carry(from_caller, to_callee, &self.uplinks[caller], self.delay),
                    carry(from_callee, to_caller, &self.uplinks[callee], self.delay),
                );
            }
            // A peer takes its addresses from the config too, and stays near.
            _ => drop(copy_bidirectional(&mut inbound, &mut outbound).await),
        }
        Ok(())
    }

    fn socket(&self) -> io::Result<TcpSocket> {
        let socket = TcpSocket::new_v4()?;
        if self.capped {
            // A node should feel the cap before the kernel has queued megabytes for it. Linux sizes the node's send
            // buffer by the segment, which on loopback is 64 KiB.
            socket.set_recv_buffer_size(CAPPED_RECEIVE_BUFFER)?;
            SockRef::from(&socket).set_tcp_mss(ETHERNET_SEGMENT)?;
        }
        Ok(socket)
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
