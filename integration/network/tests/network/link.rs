//! The caller's end of a cluster link, to say what no node would.

use std::fs;
use std::future::poll_fn;
use std::path::PathBuf;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use chain::{Heartbeat, Message, PROTOCOL_VERSION, Packet};
use commands::client::{TlsFiles, Transport};
use h2::{RecvStream, SendStream};
use msp::{PublicKey, Signer};
use network_tests::{Channel, Network, Node, PATIENCE, block_on};
use prost::Message as _;
use tokio::time::timeout;
use tonic::Status;

use crate::raw::{Call, Connection, LINK};

/// The numbers of a caller's connections.
pub const VOTES: u32 = 0;
pub const BODIES: u32 = 1;
pub const LAST_CONNECTION: u32 = 16;

/// gRPC's flag for compression, and a length.
const PREFIX_BYTES: usize = 5;

/// As in `cluster.proto`.
#[derive(prost::Message)]
struct Piece {
    #[prost(message, optional, tag = "1")]
    hello: Option<Hello>,
    #[prost(message, optional, tag = "2")]
    head: Option<Head>,
    #[prost(bytes = "bytes", optional, tag = "3")]
    part: Option<Bytes>,
}

#[derive(prost::Message)]
struct Hello {
    #[prost(uint32, tag = "1")]
    protocol_version: u32,
    #[prost(string, tag = "2")]
    channel: String,
    #[prost(uint32, tag = "3")]
    connection: u32,
    #[prost(bytes = "bytes", tag = "4")]
    identity: Bytes,
    #[prost(bytes = "bytes", tag = "5")]
    signature: Bytes,
}

#[derive(prost::Message)]
struct Head {
    #[prost(uint32, tag = "1")]
    parts: u32,
    #[prost(bytes = "bytes", tag = "2")]
    message: Bytes,
}

/// An MSP identity that has signed a TLS key.
pub struct Caller {
    transport: Transport,
    identity: Bytes,
    signature: Bytes,
}

impl Caller {
    /// Shows the TLS certificate of the network's first user.
    pub fn client(network: &Network, signer: &Signer) -> Self {
        Self::new(network, signer, network.layout.client_tls().client.unwrap())
    }

    /// Has both of the node's keys.
    pub fn node(network: &Network, node: &Node) -> Self {
        let tls = ["server.crt", "server.key"].map(|file| node.home().join("tls").join(file));
        let member = node.layout.member();
        let signer = Signer::load_even_if_expired(&member.msp_dir(), &member.msp_id(), None).unwrap();
        Self::new(network, &signer, tls.into())
    }

    fn new(network: &Network, signer: &Signer, tls: (PathBuf, PathBuf)) -> Self {
        let tls_key = PublicKey::of_certificate_pem(&fs::read(&tls.0).unwrap()).unwrap();
        let files = TlsFiles { client: Some(tls), ..network.layout.client_tls() };
        Self {
            transport: Transport::tls(&files, PATIENCE).unwrap(),
            identity: signer.serialized().clone(),
            signature: signer.sign(&[&b"mir-orderer cluster TLS key\0"[..], &tls_key.id()].concat()),
        }
    }

    /// Sends the hello, and waits for no answer.
    pub async fn greet(&self, node: &Node, channel: &Channel, connection: u32) -> Call {
        let mut call = Connection::open(node, &self.transport).await.unwrap().call(LINK).await;
        let (channel, identity, signature) = (channel.name().into(), self.identity.clone(), self.signature.clone());
        let hello = Hello { protocol_version: PROTOCOL_VERSION, channel, connection, identity, signature };
        call.send(&Piece { hello: Some(hello), ..Piece::default() });
        call
    }

    /// A link that the node has admitted, or its refusal.
    pub fn link(&self, node: &Node, channel: &Channel, connection: u32) -> Result<Link, Status> {
        patiently("an answer to the hello", async {
            let (request, response) = self.greet(node, channel, connection).await.into_parts();
            let (head, body) = response.await.unwrap().into_parts();
            match Status::from_header_map(&head.headers) {
                Some(refusal) => Err(refusal),
                None => Ok(Link { sender: Sender(request), receiver: Receiver { body, unread: BytesMut::new() } }),
            }
        })
    }
}

pub struct Link {
    pub sender: Sender,
    pub receiver: Receiver,
}

impl Link {
    pub fn send(&mut self, message: &Message) {
        patiently("the node to read", self.sender.send(message)).unwrap();
    }

    pub fn receive(&mut self) -> Result<Message, Status> {
        patiently("a message, or the end of the link", self.receiver.receive())
    }

    /// The node's height. On a link for votes, the answer shows that the node has dealt with all that came before.
    pub fn ping(&mut self) -> u64 {
        self.send(&ping(0));
        loop {
            if let Message::Heartbeat(heartbeat) = self.receive().unwrap() {
                return heartbeat.height;
            }
        }
    }

    /// Waits for the node to end the link.
    pub fn end(mut self) -> Status {
        loop {
            if let Err(status) = self.receive() {
                return status;
            }
        }
    }
}

/// Claims this height, and asks for the node's.
pub fn ping(height: u64) -> Message {
    Message::Heartbeat(Heartbeat {
        height,
        mir: None,
        busy: false,
        wants_reply: true,
        abilities: mir::Tail(None),
        holdings: mir::Tail(None),
    })
}

/// A message as it is on the wire.
pub fn wire(message: &Message) -> Bytes {
    let Packet { head, parts } = message.encode();
    let head = Piece { head: Some(Head { parts: parts.len() as u32, message: head }), ..Piece::default() };
    let parts = parts.into_iter().map(|part| Piece { part: Some(part), ..Piece::default() });
    let mut wire = Vec::new();
    for piece in [head].into_iter().chain(parts) {
        wire.put_u8(0);
        wire.put_u32(piece.encoded_len() as u32);
        piece.encode(&mut wire).unwrap();
    }
    wire.into()
}

#[track_caller]
fn patiently<T>(what: &str, future: impl Future<Output = T>) -> T {
    block_on(async { timeout(PATIENCE, future).await }).unwrap_or_else(|_| panic!("waited {PATIENCE:?} for {what}"))
}

pub struct Sender(SendStream<Bytes>);

impl Sender {
    pub async fn send(&mut self, message: &Message) -> Result<(), h2::Error> {
        self.write(wire(message)).await
    }

    /// Goes no faster than the node reads.
    pub async fn write(&mut self, mut wire: Bytes) -> Result<(), h2::Error> {
        while !wire.is_empty() {
            self.0.reserve_capacity(wire.len());
            if self.0.capacity() == 0 {
                poll_fn(|cx| self.0.poll_capacity(cx)).await.ok_or(h2::Reason::STREAM_CLOSED)??;
            }
            self.0.send_data(wire.split_to(self.0.capacity().min(wire.len())), false)?;
        }
        Ok(())
    }
}

pub struct Receiver {
    body: RecvStream,
    unread: BytesMut,
}

impl Receiver {
    /// The next message, or the status with which the link ended.
    pub async fn receive(&mut self) -> Result<Message, Status> {
        let head = self.piece().await?.head.unwrap();
        let mut parts = Vec::new();
        for _ in 0..head.parts {
            parts.push(self.piece().await?.part.unwrap());
        }
        Ok(Message::decode(Packet { head: head.message, parts }).unwrap())
    }

    async fn piece(&mut self) -> Result<Piece, Status> {
        let length = self.take(PREFIX_BYTES).await?.slice(1..).get_u32();
        Ok(Piece::decode(self.take(length as usize).await?).unwrap())
    }

    async fn take(&mut self, count: usize) -> Result<Bytes, Status> {
        while self.unread.len() < count {
            let Some(Ok(data)) = self.body.data().await else {
                let trailers = self.body.trailers().await.ok().flatten().unwrap_or_default();
                return Err(Status::from_header_map(&trailers).unwrap_or_else(|| Status::unknown("the link broke")));
            };
            let _ = self.body.flow_control().release_capacity(data.len());
            self.unread.extend_from_slice(&data);
        }
        Ok(self.unread.split_to(count).freeze())
    }
}
