//! Channels that answer as they are told to, and a client without a socket.

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use fabric_protos::RawEnvelope;
use fabric_protos::common::Block;
use tower::ServiceExt;

use super::channels::{Channels, Contents, Failure};
use crate::channel::{BlockId, Glance};
use crate::metrics::Snapshot;
use crate::settings::Settings;

#[derive(Default)]
pub struct Fake {
    pub joined: Vec<Snapshot>,
    /// How every action ends, if not well.
    pub failure: Option<Failure>,
}

impl Fake {
    pub fn with(name: &str) -> Self {
        Self { joined: vec![active(name)], failure: None }
    }

    fn outcome<T>(&self, success: T) -> Result<T, Failure> {
        self.failure.clone().map_or(Ok(success), Err)
    }
}

fn active(name: &str) -> Snapshot {
    Snapshot { name: name.into(), relation: "consenter", status: "active", height: 1, ..Default::default() }
}

impl Channels for Fake {
    fn all(&self) -> Vec<Snapshot> {
        self.joined.clone()
    }

    fn one(&self, name: &str) -> Option<Snapshot> {
        self.all().into_iter().find(|channel| channel.name == name)
    }

    async fn glance(&self, _: &str) -> Option<Glance> {
        None
    }

    fn contents(&self, name: &str, _: usize) -> Option<Contents> {
        self.one(name).map(|_| Contents::default())
    }

    async fn join(&self, block: Block) -> Result<Snapshot, Failure> {
        self.outcome(active(&format!("from-{}", block.header.unwrap_or_default().number)))
    }

    async fn update(&self, name: &str, _: RawEnvelope) -> Result<Snapshot, Failure> {
        self.outcome(active(name))
    }

    async fn remove(&self, _: String) -> Result<(), Failure> {
        self.outcome(())
    }

    async fn block(&self, name: &str, id: BlockId) -> Result<Bytes, Failure> {
        self.outcome(format!("{name} {id:?}").into())
    }
}

pub fn settings(yaml: &str) -> Settings {
    Settings::parse("orderer.yaml".as_ref(), yaml, Default::default()).unwrap()
}

pub fn request(method: &str, path: &str, body: impl Into<Body>) -> Request {
    Request::builder().method(method).uri(path).body(body.into()).unwrap()
}

pub struct Reply {
    pub status: u16,
    headers: http::HeaderMap,
    pub body: Bytes,
}

pub async fn call(router: &Router, request: Request) -> Reply {
    let (head, body) = router.clone().oneshot(request).await.unwrap().into_parts();
    Reply {
        status: head.status.into(),
        headers: head.headers,
        body: axum::body::to_bytes(body, usize::MAX).await.unwrap(),
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn json(&self) -> serde_json::Value {
        assert_eq!(self.header("content-type"), "application/json");
        serde_json::from_slice(&self.body).unwrap()
    }
}
