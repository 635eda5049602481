use bytes::Bytes;
use fabric_protos::common::{BlockHeader, ChannelHeader};
use serde_json::json;

use super::*;
use crate::http::testing::{self, Fake, call, request, settings};

fn port(channels: Fake) -> Router {
    admin(channels, &settings("ChannelParticipation: {MaxRequestBodySize: 3 MB}"))
}

fn at(method: &str, below: &str) -> Request {
    request(method, &format!("{CHANNELS}{below}"), "")
}

fn with_header(mut request: Request, name: &'static str, value: &'static str) -> Request {
    request.headers_mut().insert(name, value.try_into().unwrap());
    request
}

/// Each part is what follows `name=` in its header, and its content.
fn upload(method: &str, parts: &[(&str, &[u8])]) -> Request {
    let mut body = Vec::new();
    for (name, content) in parts {
        body.extend(format!("--edge\r\nContent-Disposition: form-data; name={name}\r\n\r\n").bytes());
        body.extend([content, &b"\r\n"[..]].concat());
    }
    body.extend(b"--edge--\r\n");
    with_header(request(method, CHANNELS, body), "content-type", "multipart/form-data; boundary=edge")
}

const BLOCK_FILE: &str = r#""config-block"; filename="b""#;

fn join_with_padding(bytes: usize) -> Request {
    let header = BlockHeader { number: 7, data_hash: vec![0; bytes].into(), ..Default::default() };
    upload("POST", &[(BLOCK_FILE, &Block { header: Some(header), ..Default::default() }.encode_to_vec())])
}

fn join() -> Request {
    join_with_padding(0)
}

/// An update whose header names the channel `outer`, and whose `ConfigUpdate` names `inner`.
fn update(kind: HeaderType) -> Request {
    let header = ChannelHeader { r#type: kind.into(), channel_id: "outer".into(), ..Default::default() };
    let payload = fabric_protos::payload(&header, &Default::default(), Bytes::from_static(b"\x0a\x07\x0a\x05inner"));
    upload("PUT", &[(r#""config-update-envelope"; filename="u""#, RawEnvelope::new(&payload, b"signed").bytes())])
}

#[track_caller]
fn assert_error(reply: &testing::Reply, status: u16, start: &str) {
    let json = reply.json();
    assert!(reply.status == status && json["error"].as_str().unwrap().starts_with(start), "{} {json}", reply.status);
}

#[tokio::test]
async fn lists_are_fabrics_to_the_byte() {
    let reply = call(&port(Fake::default()), at("GET", "")).await;
    assert_eq!(reply.body, "{\"systemChannel\":null,\"channels\":null}\n");
    assert_eq!(reply.header("cache-control"), "no-store");

    let port = port(Fake::with("one"));
    let link = r#""name":"one","url":"/participation/v1/channels/one""#;
    assert_eq!(
        call(&port, at("GET", "")).await.body,
        format!("{{\"systemChannel\":null,\"channels\":[{{{link}}}]}}\n")
    );
    let info = format!("{{{link},\"consensusRelation\":\"consenter\",\"status\":\"active\",\"height\":1}}\n");
    assert_eq!(call(&port, at("GET", "/one")).await.body, info);
    assert_error(&call(&port, at("GET", "/two")).await, 404, "channel does not exist");
}

#[tokio::test]
async fn join_update_and_remove_succeed() {
    let port = port(Fake::default());
    for (request, name) in [(join_with_padding(5 << 19), "from-7"), (update(HeaderType::ConfigUpdate), "inner")] {
        let reply = call(&port, request).await;
        assert_eq!((reply.status, &reply.json()["name"]), (201, &json!(name)));
        assert_eq!(reply.header("location"), format!("{CHANNELS}/{name}"));
    }
    let reply = call(&port, at("DELETE", "/one")).await;
    assert_eq!((reply.status, reply.body.len()), (204, 0));
}

#[tokio::test]
async fn each_failure_has_fabrics_status_and_text() {
    let put = || update(HeaderType::ConfigUpdate);
    let cases = [
        (join(), Failure::Exists, 405, "cannot join: channel already exists", "GET, DELETE"),
        (join(), Failure::InvalidBlock("why".into()), 400, "invalid join block: why", ""),
        (join(), Failure::Internal("why".into()), 500, "cannot join: why", ""),
        (put(), Failure::Missing, 405, "cannot update: channel does not exist", ""),
        (put(), Failure::Follower, 403, "cannot update: channel is not ready", ""),
        (put(), Failure::Refused("why".into()), 400, "cannot update: why", ""),
        (at("DELETE", "/one"), Failure::Missing, 404, "cannot remove: channel does not exist", ""),
        (at("GET", "/one/blocks/1"), Failure::Follower, 404, "channel is not ready", ""),
    ];
    for (request, failure, status, text, allow) in cases {
        let reply = call(&port(Fake { failure: Some(failure), ..Fake::default() }), request).await;
        assert_error(&reply, status, text);
        assert_eq!(reply.header("allow"), allow);
    }
}

#[tokio::test]
async fn bad_requests_are_told_what_is_wrong() {
    let cases = [
        (at("GET", "/Bad_Name"), "invalid channel ID: "),
        (at("DELETE", "/..%2Fother"), "invalid channel ID: "),
        (at("GET", "/%FF/blocks/1"), "invalid channel ID: "),
        (at("GET", "/one/blocks/last"), "invalid block ID: 'last'"),
        (with_header(at("POST", ""), "content-type", "text/plain"), "unsupported Content-Type: [text/plain]"),
        (with_header(at("PUT", ""), "content-type", "multipart/form-data"), "cannot read form from request body"),
        (join_with_padding(3 << 20), "cannot read form from request body: http: request body too large"),
        (upload("POST", &[(r#""config-block""#, b"")]), "form does not contains part key: config-block"),
        (upload("POST", &[(BLOCK_FILE, b""), (r#""more""#, b"")]), "form contains too many parts"),
        (upload("POST", &[(BLOCK_FILE, b"\xff")]), "cannot unmarshal file part config-block into a block"),
        (update(HeaderType::EndorserTransaction), "invalid config update envelope: bad type"),
    ];
    let port = port(Fake::default());
    for (request, text) in cases {
        assert_error(&call(&port, request).await, 400, text);
    }
}

#[tokio::test]
async fn blocks_are_fetched_by_name_or_number() {
    let port = port(Fake::default());
    for (id, asked) in
        [("oldest", "Oldest"), ("newest", "Newest"), ("config", "Config"), ("12", "Number(12)"), ("-1", "Newest")]
    {
        let reply = call(&port, at("GET", &format!("/one/blocks/{id}"))).await;
        assert_eq!(reply.body, format!("one {asked}"));
        assert_eq!(
            (reply.header("content-type"), reply.header("cache-control")),
            ("application/octet-stream", "no-store")
        );
    }
}

#[tokio::test]
async fn methods_accept_and_request_ids_are_handled_as_in_fabric() {
    let port = port(Fake::default());
    for (path, allow) in [("", "GET, POST, PUT"), ("/one", "GET, DELETE"), ("/one/blocks/1", "GET")] {
        let reply = call(&port, at("PATCH", path)).await;
        assert_error(&reply, 405, "invalid request method: PATCH");
        assert_eq!(reply.header("allow"), allow);
        assert_error(
            &call(&port, with_header(at("GET", path), "accept", "text/html")).await,
            406,
            "response Content-Type",
        );
    }
    let reply =
        call(&port, with_header(with_header(at("GET", ""), "accept", "a/b, */*"), "x-request-id", "mine")).await;
    assert_eq!((reply.status, reply.header("x-request-id")), (200, "mine"));
    let reply = call(&port, request("GET", BASE, "")).await;
    assert_eq!((reply.status, reply.header("location"), reply.header("x-request-id").len()), (302, CHANNELS, 32));
    let reply = call(&port, request("GET", "/participation/v1", "")).await;
    assert_eq!((reply.status, reply.header("location")), (307, BASE));
}
