//! The gRPC services of one node.

use bytes::Bytes;
use fabric_protos::RawEnvelope;
use fabric_protos::common::{Block, Envelope, HeaderType, Status};
use fabric_protos::orderer::seek_info::{SeekBehavior, SeekContentType};
use fabric_protos::orderer::{
    BroadcastResponse, DeliverResponse, SeekInfo, SeekNewest, SeekOldest, SeekPosition, SeekSpecified,
    deliver_response, seek_position,
};
use futures_util::{Stream, stream};
use http::uri::PathAndQuery;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Streaming};

use super::{Address, Author, Error, Transport, root_cause};
use crate::proto::NodeStatus;

const BROADCAST: &str = "/orderer.AtomicBroadcast/Broadcast";
const DELIVER: &str = "/orderer.AtomicBroadcast/Deliver";
const INSPECT: &str = "/mir.Inspect/Status";

/// Ten times the largest block that Fabric's default settings let through.
const MAX_REPLY_BYTES: usize = 1 << 30;
/// Lets a node send several blocks ahead.
const RECEIVE_WINDOW: u32 = 16 << 20;

/// A connection to one node. Clones share it.
#[derive(Clone)]
pub struct Orderer {
    address: Address,
    transport: Transport,
    channel: Channel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    Number(u64),
    Oldest,
    Newest,
}

/// A Deliver request.
#[derive(Clone, Copy, Debug)]
pub struct Seek {
    pub start: Position,
    /// The last block, which must exist. Without one, the stream waits for new blocks for ever.
    pub stop: Option<Position>,
    /// Lets the node leave out the transactions of ordinary blocks.
    pub headers_only: bool,
}

impl Orderer {
    pub async fn connect(address: &Address, transport: &Transport) -> Result<Self, Error> {
        let dial = {
            let (address, transport) = (address.clone(), transport.clone());
            tower::service_fn(move |_| {
                let (address, transport) = (address.clone(), transport.clone());
                async move { transport.dial(&address, b"h2").await }
            })
        };
        let connect = async {
            let endpoint =
                Endpoint::from_shared(format!("http://{address}")).map_err(|e| Error::broken(address, &e))?;
            let endpoint =
                endpoint.initial_stream_window_size(RECEIVE_WINDOW).initial_connection_window_size(2 * RECEIVE_WINDOW);
            endpoint.connect_with_connector(dial).await.map_err(|error| {
                root_cause(&error).downcast_ref().cloned().unwrap_or_else(|| Error::broken(address, &error))
            })
        };
        let channel = transport.in_time(address, connect).await?;
        Ok(Self { address: address.clone(), transport: transport.clone(), channel })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Sends one envelope on a stream of its own, and succeeds once the node has accepted it.
    pub async fn broadcast(&self, envelope: &RawEnvelope) -> Result<(), Error> {
        let exchange = async {
            let mut replies =
                self.call(BROADCAST, stream::iter([message(envelope)])).await.map_err(|e| self.failed(e))?;
            let verdict = self.verdict(&mut replies).await;
            // Dropping an open stream resets it, and servers hang up on a client that resets many.
            let _ = replies.message().await;
            verdict
        };
        self.transport.in_time(&self.address, exchange).await
    }

    /// Opens a long-lived Broadcast stream.
    pub fn pipeline(&self) -> Pipeline {
        let (envelopes, outgoing) = mpsc::unbounded_channel();
        let (receipts, mut awaited) = mpsc::unbounded_channel::<Receipt>();
        let node = self.clone();
        tokio::spawn(async move {
            let mut replies =
                node.call(BROADCAST, UnboundedReceiverStream::new(outgoing)).await.map_err(|e| node.failed(e));
            while let Some(receipt) = awaited.recv().await {
                let verdict = match &mut replies {
                    Ok(replies) => node.verdict(replies).await,
                    Err(error) => Err(error.clone()),
                };
                if let Err(error) = &verdict {
                    // A node ends the stream after a refusal, so the envelopes behind it share its fate.
                    replies = Err(error.clone());
                }
                let _ = receipt.send(verdict);
            }
        });
        Pipeline { address: self.address.clone(), envelopes, receipts }
    }

    /// The blocks as the node sends them, unverified.
    pub async fn deliver(&self, author: &Author, seek: Seek) -> Result<Blocks, Error> {
        let request = author.checked(author.envelope(HeaderType::DeliverSeekInfo, seek.encode()))?;
        self.deliver_signed(author.channel(), &request, seek.stop.is_none()).await
    }

    /// The same for a request that is signed already. It `follows` the chain if it names no last block.
    pub async fn deliver_signed(&self, channel: &str, request: &RawEnvelope, follows: bool) -> Result<Blocks, Error> {
        let request = message(request);
        let call = async { self.call(DELIVER, stream::iter([request])).await.map_err(|e| self.failed(e)) };
        // The stock orderer sends no response headers before its first block.
        let replies = if follows { call.await? } else { self.transport.in_time(&self.address, call).await? };
        Ok(Blocks { node: self.clone(), channel: channel.to_owned(), replies, follows })
    }

    /// One block's header and metadata, unverified. A config block comes whole.
    pub async fn head(&self, author: &Author, at: Position) -> Result<Block, Error> {
        let mut blocks = self.deliver(author, Seek { start: at, stop: Some(at), headers_only: true }).await?;
        let block = blocks.next().await?.filter(|block| block.header.is_some());
        block.ok_or_else(|| self.broken("it sent no block"))
    }

    pub async fn height(&self, author: &Author) -> Result<u64, Error> {
        Ok(self.head(author, Position::Newest).await?.header.unwrap_or_default().number.saturating_add(1))
    }

    /// The node's part in consensus, or None from a node without the Inspect service, such as the stock orderer.
    pub async fn inspect(&self, author: &Author) -> Result<Option<NodeStatus>, Error> {
        let request = message(&author.checked(author.envelope(HeaderType::DeliverSeekInfo, Bytes::new()))?);
        let exchange = async {
            match async { self.call(INSPECT, stream::iter([request])).await?.message().await }.await {
                Err(status) if status.code() == Code::Unimplemented => Ok(None),
                reply => reply.map_err(|e| self.failed(e)),
            }
        };
        self.transport.in_time(&self.address, exchange).await
    }

    async fn call<Reply: Message + Default + 'static>(
        &self,
        method: &'static str,
        requests: impl Stream<Item = Envelope> + Send + 'static,
    ) -> Result<Streaming<Reply>, tonic::Status> {
        let mut grpc = tonic::client::Grpc::new(self.channel.clone()).max_decoding_message_size(MAX_REPLY_BYTES);
        grpc.ready().await.map_err(|error| tonic::Status::from_error(error.into()))?;
        let (method, codec) = (PathAndQuery::from_static(method), tonic_prost::ProstCodec::default());
        Ok(grpc.streaming(tonic::Request::new(requests), method, codec).await?.into_inner())
    }

    async fn verdict(&self, replies: &mut Streaming<BroadcastResponse>) -> Result<(), Error> {
        match replies.message().await.map_err(|e| self.failed(e))? {
            Some(reply) if reply.status == Status::Success as i32 => Ok(()),
            Some(reply) => {
                Err(Error::Refused { address: self.address.clone(), status: reply.status, info: reply.info })
            }
            None => Err(self.broken("it ended the stream without an answer")),
        }
    }

    fn failed(&self, status: tonic::Status) -> Error {
        match std::error::Error::source(&status) {
            Some(cause) => Error::broken(&self.address, cause),
            None => self.broken(&format!("{:?}: {}", status.code(), status.message())),
        }
    }

    fn broken(&self, cause: &str) -> Error {
        Error::Broken { address: self.address.clone(), cause: cause.to_owned() }
    }
}

type Receipt = oneshot::Sender<Result<(), Error>>;

/// A Broadcast stream that sends without waiting for answers. Its user bounds how many are outstanding.
pub struct Pipeline {
    address: Address,
    envelopes: mpsc::UnboundedSender<Envelope>,
    receipts: mpsc::UnboundedSender<Receipt>,
}

impl Pipeline {
    /// Sends at once. The future is the node's answer.
    pub fn send(&mut self, envelope: &RawEnvelope) -> impl Future<Output = Result<(), Error>> + use<> {
        let (receipt, answer) = oneshot::channel();
        // If the stream has ended, the answer says why.
        let _ = self.envelopes.send(message(envelope));
        let _ = self.receipts.send(receipt);
        let address = self.address.clone();
        async move { answer.await.map_err(|closed| Error::broken(&address, &closed))? }
    }
}

/// The answer to a Deliver request.
pub struct Blocks {
    node: Orderer,
    channel: String,
    replies: Streaming<DeliverResponse>,
    follows: bool,
}

impl Blocks {
    /// None after the last block. Cancelling loses nothing.
    pub async fn next(&mut self) -> Result<Option<Block>, Error> {
        let node = &self.node;
        let reply = async { self.replies.message().await.map_err(|e| node.failed(e)) };
        let reply = if self.follows { reply.await? } else { node.transport.in_time(&node.address, reply).await? };
        match reply.and_then(|reply| reply.r#type) {
            Some(deliver_response::Type::Block(block)) => Ok(Some(block)),
            Some(deliver_response::Type::Status(status)) if status != Status::Success as i32 => {
                Err(Error::Refused { address: node.address.clone(), status, info: explain(status, &self.channel) })
            }
            Some(deliver_response::Type::Status(_)) if !self.follows => Ok(None),
            _ => Err(node.broken("it ended the stream early")),
        }
    }
}

/// Deliver's statuses come without a text.
fn explain(status: i32, channel: &str) -> String {
    match Status::try_from(status) {
        Ok(Status::BadRequest) => "the clocks differ too much, or the node demands a TLS client certificate".to_owned(),
        Ok(Status::Forbidden) => format!("the identity has expired, or is not among the Readers of {channel}"),
        Ok(Status::NotFound) => format!("the node is no consenter of {channel}, or has no such block"),
        _ => format!("the node cannot serve {channel} now"),
    }
}

impl Seek {
    fn encode(self) -> Bytes {
        let position = |at| SeekPosition {
            r#type: Some(match at {
                Position::Number(number) => seek_position::Type::Specified(SeekSpecified { number }),
                Position::Oldest => seek_position::Type::Oldest(SeekOldest {}),
                Position::Newest => seek_position::Type::Newest(SeekNewest {}),
            }),
        };
        let mut info = SeekInfo {
            start: Some(position(self.start)),
            stop: Some(position(self.stop.unwrap_or(Position::Number(u64::MAX)))),
            ..Default::default()
        };
        if self.stop.is_some() {
            info.set_behavior(SeekBehavior::FailIfNotReady);
        }
        if self.headers_only {
            info.set_content_type(SeekContentType::HeaderWithSig);
        }
        info.encode_to_vec().into()
    }
}

fn message(envelope: &RawEnvelope) -> Envelope {
    Envelope { payload: envelope.payload().clone(), signature: envelope.signature().clone() }
}
