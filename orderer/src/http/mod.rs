//! The two HTTP ports.
//!
//! - `admin`: Fabric's channel participation API, which `osnadmin` speaks.
//! - `operations`: health, version, log levels and metrics. `page`: and a page for people.
//! - `channels`: what both need of the node's channels.

mod admin;
mod channels;
mod operations;
mod page;
#[cfg(test)]
mod testing;

use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use serde::Serialize;

pub use admin::admin;
pub use operations::operations;

const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// So much of an oversized body is still read, since a client that is cut off while it writes never sees the refusal.
const DRAINED_BYTES: usize = 64 << 20;

fn json(status: StatusCode, content: &impl Serialize) -> Response {
    match serde_json::to_string(content) {
        Ok(text) => (status, [(CONTENT_TYPE, "application/json")], text + "\n").into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn error(status: StatusCode, message: impl ToString) -> Response {
    json(status, &serde_json::json!({ "error": message.to_string() }))
}

#[derive(Debug, thiserror::Error)]
enum BodyError {
    #[error("request body too large: the limit is {0} bytes")]
    TooLarge(usize),
    #[error("the request body did not arrive within {BODY_TIMEOUT:?}")]
    Late,
    #[error(transparent)]
    Broken(#[from] axum::Error),
}

async fn read_body(body: Body, limit: usize) -> Result<Bytes, BodyError> {
    let read = async {
        let (mut chunks, mut kept, mut total) = (body.into_data_stream(), Vec::new(), 0_usize);
        while total <= limit.saturating_add(DRAINED_BYTES)
            && let Some(chunk) = chunks.next().await.transpose()?
        {
            total = total.saturating_add(chunk.len());
            if total <= limit {
                kept.extend_from_slice(&chunk);
            }
        }
        if total <= limit { Ok(kept.into()) } else { Err(BodyError::TooLarge(limit)) }
    };
    tokio::time::timeout(BODY_TIMEOUT, read).await.unwrap_or(Err(BodyError::Late))
}

/// What both ports do for every request.
fn finish(router: Router) -> Router {
    let not_found = || async { (StatusCode::NOT_FOUND, "404 page not found\n") };
    router.fallback(not_found).layer(middleware::from_fn(with_request_id))
}

async fn with_request_id(request: Request, next: Next) -> Response {
    const HEADER: &str = "x-request-id";
    let id = request.headers().get(HEADER).filter(|id| !id.is_empty()).cloned().or_else(new_request_id);
    let mut response = next.run(request).await;
    response.headers_mut().extend(id.map(|id| (http::HeaderName::from_static(HEADER), id)));
    response
}

fn new_request_id() -> Option<HeaderValue> {
    let mut id = [0; 16];
    aws_lc_rs::rand::fill(&mut id).ok()?;
    hex::encode(id).try_into().ok()
}
