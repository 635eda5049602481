//! The channel participation API. Its statuses, headers and error texts are Fabric's, since scripts match on them.

mod form;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::Router;
use axum::extract::rejection::PathRejection;
use axum::extract::{DefaultBodyLimit, Path, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use fabric_protos::RawEnvelope;
use fabric_protos::common::{Block, HeaderType};
use http::header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, Method, StatusCode};
use prost::Message;
use serde::Serialize;

use super::channels::{Channels, Failure};
use super::{error, json};
use crate::channel::BlockId;
use crate::metrics::Snapshot;
use crate::settings::Settings;

const BASE: &str = "/participation/v1/";
const CHANNELS: &str = "/participation/v1/channels";
const NO_STORE: [(http::HeaderName, &str); 1] = [(CACHE_CONTROL, "no-store")];

pub fn admin<C: Channels>(channels: C, settings: &Settings) -> Router {
    let api = Api { channels, max_body: settings.channel_participation.max_request_body_size };
    let router = Router::new()
        .route(BASE.trim_end_matches('/'), any(|| async { (StatusCode::TEMPORARY_REDIRECT, [(LOCATION, BASE)]) }))
        .route(BASE, get(|| async { (StatusCode::FOUND, [(LOCATION, CHANNELS)]) }))
        .route(CHANNELS, any(Api::<C>::all))
        .route(&format!("{CHANNELS}/{{channel}}"), any(Api::<C>::one))
        .route(&format!("{CHANNELS}/{{channel}}/blocks/{{block}}"), any(Api::<C>::block))
        // `form` applies the configured limit.
        .layer(DefaultBodyLimit::disable());
    super::finish(router.with_state(Arc::new(api)))
}

struct Api<C> {
    channels: C,
    max_body: usize,
}

type Reply = Result<Response, Refusal>;

struct Refusal {
    status: StatusCode,
    message: String,
    allow: Option<&'static str>,
}

#[derive(Serialize)]
struct Link {
    name: String,
    url: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct List {
    system_channel: (),
    channels: Option<Vec<Link>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Info {
    #[serde(flatten)]
    link: Link,
    consensus_relation: &'static str,
    status: &'static str,
    height: u64,
}

impl<C: Channels> Api<C> {
    async fn all(State(api): State<Arc<Self>>, request: Request) -> Reply {
        admit(request.method(), request.headers(), "GET, POST, PUT")?;
        match *request.method() {
            Method::POST => api.join(request).await,
            Method::PUT => api.update(request).await,
            _ => {
                let links: Vec<_> = api.channels.all().into_iter().map(|channel| Link::to(channel.name)).collect();
                let list = List { system_channel: (), channels: (!links.is_empty()).then_some(links) };
                Ok((NO_STORE, json(StatusCode::OK, &list)).into_response())
            }
        }
    }

    async fn one(
        State(api): State<Arc<Self>>,
        method: Method,
        headers: HeaderMap,
        path: Result<Path<String>, PathRejection>,
    ) -> Reply {
        admit(&method, &headers, "GET, DELETE")?;
        let Path(name) = path.map_err(invalid_channel)?;
        channel_config::check_channel_id(&name).map_err(invalid_channel)?;
        if method == Method::DELETE {
            api.channels.remove(name).await.map_err(|failure| refusal("cannot remove", failure))?;
            return Ok(StatusCode::NO_CONTENT.into_response());
        }
        let channel = api.channels.one(&name).ok_or(Refusal::new(StatusCode::NOT_FOUND, Failure::Missing))?;
        Ok((NO_STORE, json(StatusCode::OK, &Info::from(channel))).into_response())
    }

    async fn block(
        State(api): State<Arc<Self>>,
        method: Method,
        headers: HeaderMap,
        path: Result<Path<(String, String)>, PathRejection>,
    ) -> Reply {
        admit(&method, &headers, "GET")?;
        let Path((name, block)) = path.map_err(invalid_channel)?;
        channel_config::check_channel_id(&name).map_err(invalid_channel)?;
        let block = api.channels.block(&name, block_id(&block)?).await;
        let block = block.map_err(|failure| Refusal::new(StatusCode::NOT_FOUND, failure))?;
        Ok((NO_STORE, [(CONTENT_TYPE, "application/octet-stream")], block).into_response())
    }

    async fn join(&self, request: Request) -> Reply {
        const PART: &str = "config-block";
        let file = form::only_file(request, PART, self.max_body).await.map_err(bad_request)?;
        let block = Block::decode(file)
            .map_err(|cause| bad_request(format!("cannot unmarshal file part {PART} into a block: {cause}")))?;
        self.channels.join(block).await.map(created).map_err(|failure| refusal("cannot join", failure))
    }

    async fn update(&self, request: Request) -> Reply {
        const PART: &str = "config-update-envelope";
        let file = form::only_file(request, PART, self.max_body).await.map_err(bad_request)?;
        let update = RawEnvelope::parse(file)
            .map_err(|cause| bad_request(format!("cannot unmarshal file part {PART} into an envelope: {cause}")))?;
        let name =
            channel_of(&update).map_err(|cause| bad_request(format!("invalid config update envelope: {cause}")))?;
        self.channels.update(&name, update).await.map(created).map_err(|failure| match failure {
            Failure::Missing => Refusal { status: StatusCode::METHOD_NOT_ALLOWED, ..refusal("cannot update", failure) },
            _ => refusal("cannot update", failure),
        })
    }
}

/// Checks the method against those that `allow` lists, and that the client takes JSON.
fn admit(method: &Method, headers: &HeaderMap, allow: &'static str) -> Result<(), Refusal> {
    if !allow.split(", ").any(|allowed| allowed == method) {
        let message = format!("invalid request method: {method}");
        return Err(Refusal { status: StatusCode::METHOD_NOT_ALLOWED, message, allow: Some(allow) });
    }
    let accept = String::from_utf8_lossy(headers.get(ACCEPT).map_or(&[][..], |value| value.as_bytes()));
    if !accept.is_empty() && !["application/json", "application/*", "*/*"].iter().any(|kind| accept.contains(kind)) {
        return Err(Refusal::new(StatusCode::NOT_ACCEPTABLE, "response Content-Type is application/json only"));
    }
    Ok(())
}

fn block_id(text: &str) -> Result<BlockId, Refusal> {
    match (text, text.parse::<i64>()) {
        ("oldest", _) => Ok(BlockId::Oldest),
        // As in Fabric, -1 is the newest too, and any other negative number is well formed and names no block.
        ("newest", _) | (_, Ok(-1)) => Ok(BlockId::Newest),
        ("config", _) => Ok(BlockId::Config),
        (_, Ok(number)) => Ok(BlockId::Number(number.cast_unsigned())),
        _ => Err(bad_request(format!("invalid block ID: '{text}' not equal <newest|oldest|config|(number)>"))),
    }
}

fn channel_of(update: &RawEnvelope) -> Result<String, String> {
    let header = update.open().map_err(|cause| format!("bad payload: {cause}"))?.channel_header;
    if header.r#type != HeaderType::ConfigUpdate as i32 {
        return Err("bad type".into());
    }
    if header.channel_id.is_empty() {
        return Err("empty channel id".into());
    }
    channel_config::update_channel_id(update).map_err(|cause| cause.to_string())
}

fn created(channel: Snapshot) -> Response {
    let info = Info::from(channel);
    ([(LOCATION, info.link.url.clone())], json(StatusCode::CREATED, &info)).into_response()
}

fn refusal(action: &str, failure: Failure) -> Refusal {
    let (status, allow) = match failure {
        Failure::InvalidBlock(_) => return bad_request(failure),
        Failure::Refused(_) => (StatusCode::BAD_REQUEST, None),
        Failure::Follower => (StatusCode::FORBIDDEN, None),
        Failure::Missing => (StatusCode::NOT_FOUND, None),
        Failure::Exists => (StatusCode::METHOD_NOT_ALLOWED, Some("GET, DELETE")),
        Failure::Internal(_) => (StatusCode::INTERNAL_SERVER_ERROR, None),
    };
    Refusal { status, message: format!("{action}: {failure}"), allow }
}

fn bad_request(cause: impl ToString) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, cause)
}

fn invalid_channel(cause: impl std::fmt::Display) -> Refusal {
    bad_request(format!("invalid channel ID: {cause}"))
}

impl Refusal {
    fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), allow: None }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.allow.map(|methods| [(ALLOW, methods)]), error(self.status, self.message)).into_response()
    }
}

impl Link {
    fn to(name: String) -> Self {
        Self { url: format!("{CHANNELS}/{name}"), name }
    }
}

impl From<Snapshot> for Info {
    fn from(Snapshot { name, relation, status, height, .. }: Snapshot) -> Self {
        Self { link: Link::to(name), consensus_relation: relation, status, height }
    }
}
