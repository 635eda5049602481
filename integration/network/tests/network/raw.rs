//! gRPC by hand, to send what no library would.

use bytes::{BufMut, Bytes};
use commands::client::Transport;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use network_tests::Node;
use prost::Message;
use tonic::Status;

pub const BROADCAST: &str = "/orderer.AtomicBroadcast/Broadcast";
pub const HEALTH: &str = "/grpc.health.v1.Health/Check";
pub const LINK: &str = "/mir.Cluster/Link";

#[derive(Clone)]
pub struct Connection(SendRequest<Bytes>);

pub struct Call {
    request: SendStream<Bytes>,
    response: ResponseFuture,
}

impl Connection {
    pub async fn open(node: &Node, transport: &Transport) -> anyhow::Result<Self> {
        let socket = transport.dial(node.address(), b"h2").await?.into_inner();
        let (sender, connection) = h2::client::handshake(socket).await?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    pub async fn call(&self, method: &str) -> Call {
        let request = http::Request::post(format!("https://node{method}")).header("content-type", "application/grpc");
        let mut sender = self.0.clone().ready().await.unwrap();
        let (response, request) = sender.send_request(request.body(()).unwrap(), false).unwrap();
        Call { request, response }
    }
}

impl Call {
    /// Sends the start of a message that is said to have `length` bytes. The node may have ended the call already.
    pub fn begin(&mut self, length: u32, start: Bytes) {
        let mut prefix = vec![0];
        prefix.put_u32(length);
        // h2 hangs up on a caller that sends many empty frames.
        for data in [prefix.into(), start].into_iter().filter(|data| !data.is_empty()) {
            let _ = self.request.send_data(data, false);
        }
    }

    pub fn send(&mut self, message: &impl Message) {
        self.begin(message.encoded_len() as u32, message.encode_to_vec().into());
    }

    pub fn into_parts(self) -> (SendStream<Bytes>, ResponseFuture) {
        (self.request, self.response)
    }

    /// Waits for the node to end the call.
    pub async fn end(self) -> Status {
        let (head, mut body) = self.response.await.unwrap().into_parts();
        if let Some(status) = Status::from_header_map(&head.headers) {
            return status;
        }
        while let Some(Ok(data)) = body.data().await {
            body.flow_control().release_capacity(data.len()).unwrap();
        }
        Status::from_header_map(&body.trailers().await.unwrap().unwrap()).unwrap()
    }
}
