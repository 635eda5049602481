//! How a TCP connection reaches another orderer: at the operator's address for it if there is one, and through
//! `HTTPS_PROXY` by the rules of Go, which the stock orderer follows.

use std::io;
use std::net::IpAddr;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{HeaderValue, Request, Uri};
use http_body_util::Empty;
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
use tokio::net::TcpStream;

use crate::settings::{Address, AddressOverride};

pub struct Routes {
    overrides: Vec<AddressOverride>,
    proxy: Option<Proxy>,
}

struct Proxy {
    address: Address,
    credentials: Option<HeaderValue>,
    /// `NO_PROXY`, in lower case.
    exceptions: String,
}

impl Routes {
    pub fn new(overrides: &[AddressOverride]) -> Self {
        let variable = |name: &str| {
            let mut values = [name, &name.to_lowercase()].map(std::env::var).into_iter().flatten();
            values.find(|value| !value.is_empty())
        };
        let proxy = variable("HTTPS_PROXY").and_then(|url| {
            let proxy = Proxy::new(&url, &variable("NO_PROXY").unwrap_or_default());
            // The URL may hold a password.
            match &proxy {
                Some(proxy) => tracing::info!("Dials other orderers through {}, save those in NO_PROXY", proxy.address),
                None => tracing::warn!("HTTPS_PROXY is ignored: write it like http://proxy.example.com:3128"),
            }
            proxy
        });
        for AddressOverride { listed, dialed } in overrides {
            tracing::info!("Dials {dialed} in place of {listed}, as Mir.AddressOverrides says");
        }
        Self { overrides: overrides.to_vec(), proxy }
    }

    pub async fn connect(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let is_meant = |it: &&AddressOverride| it.listed.host.eq_ignore_ascii_case(host) && it.listed.port == port;
        let Some(AddressOverride { dialed, .. }) = self.overrides.iter().find(is_meant) else {
            return self.reach(&Address { host: host.to_owned(), port }).await;
        };
        let explain =
            |cause: io::Error| io::Error::new(cause.kind(), format!("{dialed} (Mir.AddressOverrides): {cause}"));
        self.reach(dialed).await.map_err(explain)
    }

    async fn reach(&self, target: &Address) -> io::Result<TcpStream> {
        match self.proxy.as_ref().filter(|proxy| proxy.serves(target)) {
            None => TcpStream::connect((target.host.as_str(), target.port)).await,
            Some(proxy) => proxy.tunnel(target).await.map_err(|cause| {
                io::Error::other(format!("the proxy {} (HTTPS_PROXY; see also NO_PROXY): {cause:#}", proxy.address))
            }),
        }
    }
}

impl Proxy {
    /// Like Go's gRPC, it speaks plain HTTP to the proxy whatever the scheme. TLS runs inside the tunnel.
    fn new(url: &str, exceptions: &str) -> Option<Self> {
        let parsed = Matcher::builder().https(url.trim()).build().intercept(&Uri::from_static("https://any"))?;
        let usual_port = match parsed.uri().scheme_str()? {
            "http" => 80,
            "https" => 443,
            _ => return None,
        };
        let host = parsed.uri().host()?.trim_matches(['[', ']']).to_owned();
        Some(Self {
            address: Address { host, port: parsed.uri().port_u16().unwrap_or(usual_port) },
            credentials: parsed.basic_auth().cloned(),
            exceptions: exceptions.to_ascii_lowercase(),
        })
    }

    fn serves(&self, target: &Address) -> bool {
        let host = target.host.to_ascii_lowercase();
        let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback());
        !is_local && !self.exceptions.split(',').any(|exception| covers(exception.trim(), &host, target.port))
    }

    async fn tunnel(&self, target: &Address) -> Result<TcpStream> {
        let socket = TcpStream::connect((self.address.host.as_str(), self.address.port)).await?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
        let mut request = Request::connect(target.to_string()).header(HOST, target.to_string());
        if let Some(credentials) = &self.credentials {
            request = request.header(PROXY_AUTHORIZATION, credentials);
        }
        let ask = async {
            let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
            ensure!(response.status().is_success(), "it answered {}", response.status());
            Ok(hyper::upgrade::on(response).await?)
        };
        let run = async { connection.with_upgrades().await.context("it did not answer in HTTP") };
        let (tunnel, ()) = tokio::try_join!(biased; ask, run)?;
        // In TLS the client speaks first, so nothing of the other orderer's has been read.
        Ok(tunnel.downcast::<TokioIo<TcpStream>>().map_err(|_| anyhow!("the tunnel is no socket"))?.io.into_inner())
    }
}

/// Whether an entry of `NO_PROXY` applies. hyper-util's own rules are curl's, which know no ports and read a leading
/// dot otherwise.
fn covers(exception: &str, host: &str, port: u16) -> bool {
    let ip = host.parse::<IpAddr>().ok();
    if let Ok(network) = exception.parse::<IpNet>() {
        return ip.is_some_and(|ip| network.contains(&ip));
    }
    let name = match exception.rsplit_once(':').filter(|_| exception.parse::<IpAddr>().is_err()) {
        Some((name, only_port)) if only_port.parse() == Ok(port) => name.trim_matches(['[', ']']),
        Some(_) => return false,
        None => exception,
    };
    match (name, ip) {
        ("*", _) => true,
        ("", _) => false,
        (_, Some(ip)) => name.parse() == Ok(ip),
        (_, None) => match name.strip_prefix("*.").or(name.strip_prefix('.')) {
            Some(parent) => host.ends_with(&format!(".{parent}")),
            None => host == name || host.ends_with(&format!(".{name}")),
        },
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;

    fn address(host: &str, port: u16) -> Address {
        Address { host: host.into(), port }
    }

    #[test]
    fn exceptions_follow_the_rules_of_go() {
        let exceptions = "Plain.test, .below.test,*.star.test, port.test:7050,10.1.0.0/16,192.0.2.1,[fd00::1]:7050,,";
        let proxy = Proxy::new("proxy.test:3128", exceptions).unwrap();
        let direct =
            ["plain.test", "a.PLAIN.test", "a.below.test", "a.star.test", "port.test", "10.1.2.3", "192.0.2.1"];
        for host in direct.into_iter().chain(["fd00::1", "localhost", "127.0.0.2", "::1"]) {
            assert!(!proxy.serves(&address(host, 7050)), "{host}");
        }
        for host in ["notplain.test", "below.test", "star.test", "10.2.0.1", "192.0.2.11", "orderer.1"] {
            assert!(proxy.serves(&address(host, 7050)), "{host}");
        }
        assert!(proxy.serves(&address("port.test", 7051)) && proxy.serves(&address("fd00::1", 7051)));
        assert!(!Proxy::new("http://proxy.test", "*").unwrap().serves(&address("any.test", 1)));
        assert!(Proxy::new("socks5://proxy.test", "").is_none());
    }

    /// Connects through a proxy that gives this answer and then echoes. Gives what the proxy was asked, too.
    async fn through_a_proxy(answer: &'static str) -> (io::Result<TcpStream>, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://user:p%40ss@{}", listener.local_addr().unwrap());
        let routes = Routes { overrides: Vec::new(), proxy: Proxy::new(&url, "") };
        let serve = async {
            let (mut socket, mut request) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
            while !request.ends_with("\r\n\r\n") {
                socket.read_line(&mut request).await.unwrap();
            }
            socket.write_all(answer.as_bytes()).await.unwrap();
            let (mut reader, mut writer) = tokio::io::split(socket);
            tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
            request
        };
        tokio::join!(routes.connect("orderer.test", 7050), serve)
    }

    #[tokio::test]
    async fn a_proxy_is_asked_for_a_tunnel_by_name_and_with_the_credentials() {
        let (socket, request) = through_a_proxy("HTTP/1.0 200 Connection established\r\n\r\n").await;
        assert!(request.starts_with("CONNECT orderer.test:7050 HTTP/1.1\r\n"), "{request}");
        assert!(request.contains("Basic dXNlcjpwQHNz"), "{request}");
        let mut socket = socket.unwrap();
        socket.write_u8(7).await.unwrap();
        assert_eq!(socket.read_u8().await.unwrap(), 7);
    }

    #[tokio::test]
    async fn a_proxys_refusal_is_reported_without_the_password() {
        let cause = through_a_proxy("HTTP/1.1 403 Forbidden\r\n\r\n").await.0.unwrap_err().to_string();
        assert!(cause.contains("HTTPS_PROXY") && cause.contains("403") && !cause.contains("user"), "{cause}");
    }

    #[tokio::test]
    async fn an_override_replaces_the_address() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let real = listener.local_addr().unwrap();
        let moved = AddressOverride { listed: address("LocalHost", 1), dialed: address("127.0.0.1", real.port()) };
        let routes = Routes { overrides: vec![moved], proxy: None };
        assert_eq!(routes.connect("localhost", 1).await.unwrap().peer_addr().unwrap(), real);
    }
}
