//! The admin and operations ports.

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{Method, Request, StatusCode};

use super::{Address, Error, Transport, random};

const CHANNELS: &str = "/participation/v1/channels";
/// Far above any list of channels or page of metrics.
const MAX_REPLY_BYTES: usize = 128 << 20;

/// One of a node's HTTP ports. Each request gets a connection of its own.
#[derive(Clone)]
pub struct Http {
    pub address: Address,
    pub transport: Transport,
}

#[derive(Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub body: Bytes,
}

/// A node's standing in a channel.
#[derive(Debug, serde::Deserialize)]
pub struct Joined {
    /// Whether it had joined before.
    #[serde(skip)]
    pub already: bool,
    #[serde(rename = "consensusRelation")]
    pub relation: String,
    pub status: String,
    pub height: u64,
}

impl Http {
    /// Joins the channel of a serialized config block, unless the node already has a channel of that name.
    pub async fn join(&self, channel: &str, block: &[u8]) -> Result<Joined, Error> {
        let mut reply = self.upload(Method::POST, CHANNELS, "config-block", block).await?;
        let already = reply.status == StatusCode::METHOD_NOT_ALLOWED;
        if already {
            reply = self.request(Method::GET, &format!("{CHANNELS}/{channel}")).await?;
        }
        let info = serde_json::from_slice(&self.success(reply)?).map_err(|e| Error::broken(&self.address, &e))?;
        Ok(Joined { already, ..info })
    }

    /// A serialized block, or None if the node cannot show it: it is onboarding, or too old to have this route.
    pub async fn block(&self, channel: &str, number: u64) -> Result<Option<Bytes>, Error> {
        let reply = self.request(Method::GET, &format!("{CHANNELS}/{channel}/blocks/{number}")).await?;
        Ok(reply.status.is_success().then_some(reply.body))
    }

    pub async fn health(&self) -> Result<(), Error> {
        let mut reply = self.request(Method::GET, "/healthz/channels").await?;
        if reply.status == StatusCode::NOT_FOUND {
            // The first release, or a stock orderer.
            reply = self.request(Method::GET, "/healthz").await?;
        }
        self.success(reply).map(drop)
    }

    pub async fn request(&self, method: Method, path: &str) -> Result<Reply, Error> {
        self.send(Request::builder().method(method).uri(path), Body::empty()).await
    }

    /// Sends a form whose one part is a file.
    pub async fn upload(&self, method: Method, path: &str, part: &str, file: &[u8]) -> Result<Reply, Error> {
        let boundary = hex::encode(random::<24>());
        let opening =
            format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{part}\"; filename=\"file\"\r\n\r\n");
        let form = [opening.as_bytes(), file, format!("\r\n--{boundary}--\r\n").as_bytes()].concat();
        let request = Request::builder().method(method).uri(path);
        self.send(request.header(CONTENT_TYPE, format!("multipart/form-data; boundary={boundary}")), form.into()).await
    }

    async fn send(&self, request: http::request::Builder, body: Body) -> Result<Reply, Error> {
        let address = &self.address;
        let exchange = async {
            let request =
                request.header(HOST, address.to_string()).body(body).map_err(|e| Error::broken(address, &e))?;
            let socket = self.transport.dial(address, b"http/1.1").await?;
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(socket).await.map_err(|e| Error::broken(address, &e))?;
            tokio::spawn(connection);
            let response = sender.send_request(request).await.map_err(|e| Error::broken(address, &e))?;
            let status = response.status();
            let body = axum::body::to_bytes(Body::new(response.into_body()), MAX_REPLY_BYTES).await;
            Ok(Reply { status, body: body.map_err(|e| Error::broken(address, &e))? })
        };
        self.transport.in_time(address, exchange).await
    }

    fn success(&self, reply: Reply) -> Result<Bytes, Error> {
        if reply.status.is_success() {
            return Ok(reply.body);
        }
        let json: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let text = String::from_utf8_lossy(&reply.body);
        let info = json.get("error").and_then(|error| error.as_str()).unwrap_or(text.trim()).to_owned();
        Err(Error::Refused { address: self.address.clone(), status: reply.status.as_u16().into(), info })
    }
}
