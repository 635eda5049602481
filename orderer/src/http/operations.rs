//! The operations port.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use futures_util::future::join_all;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::json;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::channels::Channels;
use super::{error, json, page, read_body};
use crate::channel::NodeState;
use crate::metrics::{self, Metrics, Snapshot};
use crate::settings::Settings;
use crate::tls::{Caller, OwnCertificate};
use crate::{concerns, logging};

const MAX_LOGSPEC_BYTES: usize = 16 << 10;

pub fn operations<C: Channels>(
    channels: C,
    settings: &Settings,
    metrics: Arc<Metrics>,
    certificates: impl Fn() -> Vec<OwnCertificate> + Send + Sync + 'static,
) -> Router {
    let mut router = page::routes().route("/logspec", any(logspec));
    if settings.metrics.prometheus {
        router = router.route("/metrics", any(Operations::<C>::metrics));
    }
    if settings.operations.tls.is_some() {
        router = router.route_layer(middleware::from_fn(require_certificate));
    }
    let router = router
        .route("/healthz", get(liveness))
        .route("/healthz/channels", get(Operations::<C>::health))
        .route("/version", any(version));
    super::finish(router.with_state(Arc::new(Operations { channels, metrics, certificates: Box::new(certificates) })))
}

pub(super) struct Operations<C> {
    pub channels: C,
    metrics: Arc<Metrics>,
    pub certificates: Box<dyn Fn() -> Vec<OwnCertificate> + Send + Sync>,
}

impl<C: Channels> Operations<C> {
    async fn health(State(node): State<Arc<Self>>) -> Response {
        let channels = node.channels.all();
        let list = |reason: fn(&Snapshot) -> &Option<String>| -> Vec<_> {
            let entry =
                |channel: &Snapshot| Some(json!({ "component": channel.name, "reason": reason(channel).as_ref()? }));
            channels.iter().filter_map(entry).collect()
        };
        let (failed, mut warnings) = (list(|channel| &channel.trouble), list(|channel| &channel.warning));
        for Snapshot { name, concerns, .. } in &channels {
            warnings.extend(concerns.iter().map(|reason| json!({ "component": name, "reason": reason })));
        }
        // With its space, this is no channel's name.
        warnings.extend(concerns::of_node().iter().map(|reason| json!({ "component": "this node", "reason": reason })));
        if failed.is_empty() {
            return json(StatusCode::OK, &json!({ "status": "OK", "time": time(), "warnings": warnings }));
        }
        let report =
            json!({ "status": "Service Unavailable", "time": time(), "failed_checks": failed, "warnings": warnings });
        json(StatusCode::SERVICE_UNAVAILABLE, &report)
    }

    async fn metrics(State(node): State<Arc<Self>>) -> Response {
        let mut channels = node.channels.all();
        join_all(channels.iter_mut().map(|channel| node.ask_for_consenters(channel))).await;
        // With many channels this takes milliseconds, for which votes should not wait.
        let now = OffsetDateTime::now_utc().unix_timestamp();
        let render = move || node.metrics.render(&channels, &(node.certificates)(), now);
        match tokio::task::spawn_blocking(render).await.unwrap_or_else(|cause| Err(cause.into())) {
            Ok(page) => ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], page).into_response(),
            Err(cause) => error(StatusCode::INTERNAL_SERVER_ERROR, cause),
        }
    }

    async fn ask_for_consenters(&self, channel: &mut Snapshot) {
        let nodes = self.channels.glance(&channel.name).await.map(|glance| glance.nodes()).unwrap_or_default();
        channel.reachable = nodes.iter().map(|node| (node.id, node.state != NodeState::Unreachable)).collect();
    }
}

/// Orchestrators restart and cut off a node that fails this, which cures no channel's trouble and can prolong it. A
/// fault of the whole process ends it, so one that answers is well.
async fn liveness() -> Response {
    json(StatusCode::OK, &json!({ "status": "OK", "time": time() }))
}

fn time() -> String {
    OffsetDateTime::now_utc().format(&Rfc3339).unwrap_or_default()
}

/// This port's handshake verifies every certificate, so it is enough that there is one.
async fn require_certificate(request: Request, next: Next) -> Response {
    match request.extensions().get() {
        Some(Caller { certificate: Some(_), .. }) => next.run(request).await,
        _ => error(StatusCode::UNAUTHORIZED, "this path needs a client certificate from Operations.TLS.ClientRootCAs"),
    }
}

async fn version(method: Method) -> Response {
    match method {
        Method::GET => json(StatusCode::OK, &json!({ "CommitSHA": crate::COMMIT, "Version": crate::VERSION })),
        _ => json(StatusCode::BAD_REQUEST, &json!({ "Error": format!("invalid request method: {method}") })),
    }
}

async fn logspec(request: Request) -> Response {
    match *request.method() {
        Method::GET => json(StatusCode::OK, &json!({ "spec": logging::spec().to_string() })),
        Method::PUT => match change_logspec(request).await {
            Ok(()) => StatusCode::NO_CONTENT.into_response(),
            Err(cause) => error(StatusCode::BAD_REQUEST, cause),
        },
        ref method => error(StatusCode::BAD_REQUEST, format!("invalid request method: {method}")),
    }
}

async fn change_logspec(request: Request) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Change {
        #[serde(default, alias = "Spec")]
        spec: String,
    }
    let change: Change = serde_json::from_slice(&read_body(request.into_body(), MAX_LOGSPEC_BYTES).await?)?;
    let spec: logging::Spec = change.spec.parse()?;
    tracing::info!("Changing the log levels to {spec}");
    logging::set_spec(spec);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::{Fake, call, request, settings};
    use super::*;

    const PAGE: [&str; 5] = ["/", "/page/page.css", "/page/page.js", "/page/channels", "/page/channels/one"];

    fn port(channels: Fake, yaml: &str) -> Router {
        operations(channels, &settings(yaml), Metrics::new(), Vec::new)
    }

    #[tokio::test]
    async fn an_unhealthy_channel_is_named_with_its_reason_and_does_not_fail_the_process() {
        let reply = call(&port(Fake::with("one"), ""), request("GET", "/healthz/channels", "")).await;
        assert_eq!((reply.status, &reply.json()["status"]), (200, &json!("OK")));
        let mut channels = Fake::with("one");
        channels.joined[0].trouble = Some("the disk is full".into());
        let port = port(channels, "");
        assert_eq!(call(&port, request("GET", "/healthz", "")).await.status, 200);
        let reply = call(&port, request("GET", "/healthz/channels", "")).await;
        assert_eq!(reply.status, 503);
        assert_eq!(reply.json()["failed_checks"], json!([{ "component": "one", "reason": "the disk is full" }]));
        assert_eq!(call(&port, request("POST", "/healthz", "")).await.status, 405);
    }

    #[tokio::test]
    async fn version_answers_get_alone() {
        let port = port(Fake::default(), "");
        assert_eq!(call(&port, request("GET", "/version", "")).await.json()["Version"], crate::VERSION);
        let reply = call(&port, request("PUT", "/version", "")).await;
        assert_eq!((reply.status, reply.json()), (400, json!({ "Error": "invalid request method: PUT" })));
    }

    #[tokio::test]
    async fn log_levels_change_and_a_bad_request_changes_nothing() {
        let port = port(Fake::default(), "");
        assert_eq!(call(&port, request("PUT", "/logspec", r#"{"spec": "WARN:mir=debug"}"#)).await.status, 204);
        for (method, body) in [("PUT", r#"{"spec": "loud"}"#), ("PUT", "debug"), ("POST", r#"{"spec": "info"}"#)] {
            let reply = call(&port, request(method, "/logspec", body)).await;
            assert!(reply.status == 400 && reply.json()["error"].is_string());
        }
        assert_eq!(call(&port, request("GET", "/logspec", "")).await.json(), json!({ "spec": "mir=debug:warn" }));
    }

    #[tokio::test]
    async fn metrics_exist_only_for_prometheus() {
        assert_eq!(call(&port(Fake::with("one"), ""), request("GET", "/metrics", "")).await.status, 404);
        let reply =
            call(&port(Fake::with("one"), "Metrics: {Provider: prometheus}"), request("GET", "/metrics", "")).await;
        assert!(reply.header("content-type").starts_with("text/plain; version=0.0.4"));
        assert!(String::from_utf8_lossy(&reply.body).contains("ledger_blockchain_height{channel=\"one\"} 1\n"));
    }

    #[tokio::test]
    async fn the_page_is_read_only_and_may_load_nothing_from_elsewhere() {
        let port = port(Fake::with("one"), "");
        for path in PAGE {
            let reply = call(&port, request("GET", path, "")).await;
            assert!(reply.status == 200 && reply.header("content-security-policy").starts_with("default-src 'none'"));
            assert_eq!(call(&port, request("POST", path, "")).await.status, 405, "{path}");
        }
        for (name, status) in [("other", 404), ("%3Cb%3E", 404), ("%FF", 400)] {
            assert_eq!(call(&port, request("GET", &format!("/page/channels/{name}"), "")).await.status, status);
        }
    }

    #[tokio::test]
    async fn the_page_says_why_a_channel_is_down() {
        let mut channels = Fake::with("one");
        channels.joined[0].trouble = Some("the disk is full".into());
        let port = port(channels, "");
        let list = call(&port, request("GET", "/page/channels", "")).await.json();
        assert_eq!(list["channels"], json!([{ "name": "one", "is_troubled": true }]));
        let channel = call(&port, request("GET", "/page/channels/one", "")).await.json();
        assert_eq!((&channel["trouble"], &channel["nodes"]), (&json!("the disk is full"), &json!(null)));
    }

    #[tokio::test]
    async fn under_tls_only_health_and_version_are_open_to_strangers() {
        let yaml = "Metrics: {Provider: prometheus}\nOperations: {TLS: {Enabled: true, Certificate: c, PrivateKey: k}}";
        let port = port(Fake::with("one"), yaml);
        let guarded = ["/logspec", "/metrics"].into_iter().chain(PAGE).map(|path| (path, 401));
        for (path, for_strangers) in guarded.chain([("/healthz", 200), ("/version", 200)]) {
            for (certificate, status) in [(None, for_strangers), (Some(Arc::from([1])), 200)] {
                let mut request = request("GET", path, "");
                request.extensions_mut().insert(Caller { address: ([127, 0, 0, 1], 1).into(), certificate });
                assert_eq!(call(&port, request).await.status, status, "{path}");
            }
        }
    }
}
