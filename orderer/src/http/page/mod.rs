//! The read-only page on the operations port: three static files, and the JSON that they ask for each second.
//!
//! Names from a config or a client reach the browser only as JSON strings, and the script makes only text of them.

mod certificates;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::get;
use chain::EpochChange;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};
use time::OffsetDateTime;
use tokio::task::spawn_blocking;

use super::channels::{Channels, Contents, Failure};
use super::operations::Operations;
use super::{error, json};
use crate::channel::{BlockRow, Glance};
use crate::concerns;
use crate::metrics::Snapshot;

const RECENT_BLOCKS: usize = 8;
/// The browser itself then refuses to load anything from elsewhere, or to make markup of a string.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) fn routes<C: Channels>() -> Router<Arc<Operations<C>>> {
    let file = |kind: &'static str, text: &'static str| get(move || async move { ([(CONTENT_TYPE, kind)], text) });
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/page/page.css", file("text/css; charset=utf-8", include_str!("page.css")))
        .route("/page/page.js", file("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/page/channels", get(list::<C>))
        .route("/page/channels/{name}", get(channel::<C>))
        .route_layer(map_response(confine))
}

async fn confine(mut response: Response) -> Response {
    let headers = [(CONTENT_SECURITY_POLICY, POLICY), (X_CONTENT_TYPE_OPTIONS, "nosniff"), (CACHE_CONTROL, "no-store")];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn list<C: Channels>(State(node): State<Arc<Operations<C>>>) -> Response {
    let entry = |channel: &Snapshot| json!({ "name": channel.name, "is_troubled": trouble(channel).is_some() });
    let channels: Vec<_> = node.channels.all().iter().map(entry).collect();
    json(StatusCode::OK, &json!({ "version": crate::VERSION, "channels": channels }))
}

async fn channel<C: Channels>(State(node): State<Arc<Operations<C>>>, Path(name): Path<String>) -> Response {
    let glance = node.channels.glance(&name).await;
    // It reads the ledger, and parses certificates.
    match spawn_blocking(move || describe(&node, &name, glance)).await {
        Ok(Some(channel)) => json(StatusCode::OK, &channel),
        Ok(None) => error(StatusCode::NOT_FOUND, Failure::Missing),
        Err(cause) => error(StatusCode::INTERNAL_SERVER_ERROR, cause),
    }
}

fn trouble(channel: &Snapshot) -> Option<&String> {
    channel.trouble.as_ref().or(channel.warning.as_ref())
}

fn describe<C: Channels>(node: &Operations<C>, name: &str, glance: Option<Glance>) -> Option<Value> {
    let (channel, now) = (node.channels.one(name)?, OffsetDateTime::now_utc());
    let Contents { blocks, certificates, latency } = node.channels.contents(name, RECENT_BLOCKS)?;
    let overview = glance.as_ref().map(|glance| &glance.chain);
    let block = |block: &BlockRow| {
        let write = overview.and_then(|it| it.writes.iter().find(|(_, numbers)| numbers.contains(&block.number)));
        json!({ "block": block, "age": write.map(|(age, _)| age.as_secs()) })
    };
    let report = &channel.report;
    Some(json!({
        "name": channel.name,
        "milliseconds": (now.unix_timestamp_nanos() / 1_000_000) as i64,
        "relation": channel.relation,
        "status": channel.status,
        "trouble": trouble(&channel),
        "warnings": Vec::from_iter(channel.concerns.iter().cloned().chain(concerns::of_node())),
        "height": channel.height,
        "floor": report.floor,
        "epoch": report.epoch,
        "pending": report.pending,
        "missing_bodies": channel.missing_bodies,
        "quorum": channel_config::quorum(report.consenters),
        "transactions": report.counters.transactions,
        "latency": latency,
        "nodes": glance.as_ref().map(Glance::nodes),
        "blocks": Vec::from_iter(blocks.iter().map(block)),
        "epoch_changes": Vec::from_iter(overview.iter().flat_map(|it| &it.epoch_changes).map(epoch_change)),
        "certificates": certificates::soonest(&(node.certificates)(), &certificates, now.unix_timestamp()),
    }))
}

fn epoch_change((age, change): &(Duration, EpochChange)) -> Value {
    let EpochChange { epoch, leaders, reason, removed, count } = change;
    let removed: Vec<_> = removed.iter().map(|(id, reason)| json!({ "id": id, "reason": reason.label() })).collect();
    json!({
        "age": age.as_secs(),
        "epoch": epoch,
        "leaders": leaders,
        "reason": reason.label(),
        "explanation": reason.to_string(),
        "is_routine": reason.is_load() || *reason == chain::Reason::Planned,
        "removed": removed,
        "count": count,
    })
}
