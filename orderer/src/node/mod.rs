//! A running node: start-up, its listeners, and the stop.
//!
//! - `listener`: sockets, limits on connections, handshakes.
//! - `protocols`: HTTP/2 and HTTP/1.1 on a connection. `streams`: the limit on a port's streams.
//! - `identity`: reading its certificates and keys, at the start and again. `expiry`: their dates.
//! - `preflight`: what a start in place of a stock orderer would find.
//! - `signals`: stopping, and reporting on request.

mod expiry;
mod identity;
mod listener;
mod preflight;
mod protocols;
mod signals;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use time::OffsetDateTime;
use tokio::task::JoinSet;

use crate::metrics::Metrics;
use crate::registry::Registry;
use crate::settings::Settings;
use crate::tls::Tls;
use crate::{cluster, grpc, http, logging};
use listener::{Limits, Listener};
pub use preflight::{Finding, preflight};
use protocols::{serve_grpc, serve_http};
use signals::stop_signal;

const MAX_GRPC_CONNECTIONS: usize = 4096;
const MAX_HTTP_CONNECTIONS: usize = 128;
const WANTED_OPEN_FILES: u64 = 1 << 20;
/// Within the 30 s that Kubernetes allows. A supervisor that kills sooner does no harm.
const LONGEST_WAIT_FOR_OTHERS: Duration = Duration::from_secs(20);
/// Whatever was acknowledged is synced already, so a stop that is cut short loses nothing.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// Serves until SIGTERM or Ctrl-C.
pub fn run(settings: Settings) -> Result<()> {
    logging::init()?;
    tracing::info!(version = crate::VERSION, settings = %settings.file.display(), "Starting mir-orderer");
    for warning in &settings.warnings {
        tracing::warn!("{warning}");
    }
    // The workers and the disk need the other half, and at low load each further thread only costs wake-ups.
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(threads).enable_all().thread_name("network").build()?;
    let outcome = runtime.block_on(async {
        let mut stop = std::pin::pin!(stop_signal().context("cannot listen for signals")?);
        let node = tokio::select! {
            node = Node::start(Arc::new(settings)) => node?,
            () = &mut stop => return Ok(()),
        };
        node.serve_until(stop).await
    });
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

struct Node {
    registry: Arc<Registry>,
    /// None of them ends by itself.
    services: JoinSet<()>,
}

impl Node {
    /// Checks files first and takes the ports next, so that a mistake shows before the ledger is touched.
    async fn start(settings: Arc<Settings>) -> Result<Self> {
        let general = &settings.general;
        let in_settings = || format!("cannot start with {}", settings.file.display());
        let keyring = identity::load(&settings).with_context(in_settings)?;
        let certificates = {
            let (settings, keyring) = (settings.clone(), keyring.clone());
            move || identity::certificates(&settings, &keyring)
        };
        if !general.authentication.no_expiration_checks {
            let now = OffsetDateTime::now_utc().unix_timestamp();
            expiry::refuse_expired(&certificates(), now).with_context(in_settings)?;
        }
        if settings.mir.key_tables {
            msp::prepare_tables();
        }
        let metrics = Metrics::new();
        let ports = Ports::bind(&settings, &keyring.tls, &metrics).await.with_context(in_settings)?;
        let mut services = JoinSet::new();
        services.spawn(expiry::remind(certificates.clone(), general.cluster.cert_expiration_warning_threshold));
        services.spawn(identity::renew(settings.clone(), keyring.clone()));

        let registry = Registry::open(settings.clone(), keyring, metrics.clone()).await.with_context(in_settings)?;
        // A large ledger takes longer to open than a liveness probe waits.
        let operations = http::operations(registry.clone(), &settings, metrics.clone(), certificates);
        services.spawn(serve_http(ports.operations, operations));
        services.spawn(signals::report_on_request(registry.clone()));
        registry.settled().await;

        let mut methods = grpc::methods(registry.clone(), settings.clone(), metrics.clone()).with_health().await;
        match ports.cluster {
            None => methods = cluster::add_to(methods, registry.clone()),
            Some(listener) => {
                let methods = cluster::add_to(grpc::Methods::default(), registry.clone());
                services.spawn(serve_grpc(listener, methods, general.keepalive, metrics.clone()));
            }
        }
        services.spawn(serve_grpc(ports.general, methods, general.keepalive, metrics.clone()));
        services.spawn(serve_http(ports.admin, http::admin(registry.clone(), &settings)));
        // Scripts wait for these very words.
        tracing::info!("Beginning to serve requests");
        Ok(Self { registry, services })
    }

    /// A node that has lost its vote log votes again only once a quorum has run some seconds without it. In a rolling
    /// restart that ended this one sooner, the channel would stand still until this one was back.
    async fn see_others_back(&self) {
        let awaiting = || self.registry.channels().into_iter().find(|channel| channel.is_awaited());
        if let Some(channel) = awaiting() {
            tracing::warn!(
                channel = channel.name(),
                "Goes on until another node votes again, or there would be no quorum"
            );
        }
        while awaiting().is_some() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn serve_until(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let failure = tokio::select! {
            () = stop => None,
            ended = self.services.join_next() => ended,
        };
        tracing::info!("Stopping");
        if failure.is_none() {
            _ = tokio::time::timeout(LONGEST_WAIT_FOR_OTHERS, self.see_others_back()).await;
        }
        self.services.shutdown().await;
        if tokio::time::timeout(STOP_TIMEOUT, self.registry.shut_down()).await.is_err() {
            tracing::warn!("Some channels were still busy after {STOP_TIMEOUT:?}; they will recover at the next start");
        }
        if let Some(failure) = failure {
            bail!("a listener ended unexpectedly: {failure:?}");
        }
        tracing::info!("Stopped");
        Ok(())
    }
}

struct Ports {
    general: Listener,
    cluster: Option<Listener>,
    admin: Listener,
    operations: Listener,
}

impl Ports {
    async fn bind(settings: &Settings, tls: &Tls, metrics: &Metrics) -> Result<Self> {
        let (general, acceptors) = (&settings.general, &tls.acceptors);
        let grpc_connections = grpc_connection_limit();
        let bind = async |setting, address, tls: &Option<_>, connections| {
            let refusals = metrics.refused_connections.clone();
            let is_for_lack_of_files = connections == grpc_connections && connections < MAX_GRPC_CONNECTIONS;
            let raised_by = is_for_lack_of_files.then_some("the limit on open files (`ulimit -Hn`)");
            let limits = Limits { connections, raised_by, handshake: general.connection_timeout, refusals };
            let listener = Listener::bind(setting, address, tls.clone(), limits).await?;
            let address = listener.address()?;
            tracing::info!(listener = setting, tls = tls.is_some(), "Listening on {address}");
            anyhow::Ok(listener)
        };
        let (admin, operations) = (&settings.admin.listen, &settings.operations.listen);
        let ports = Self {
            general: bind("General.ListenPort", &general.listen, &acceptors.general, grpc_connections).await?,
            cluster: match &general.cluster.listener {
                None => None,
                Some((address, _)) => {
                    Some(bind("General.Cluster.ListenPort", address, &acceptors.cluster, grpc_connections).await?)
                }
            },
            admin: bind("Admin.ListenAddress", admin, &acceptors.admin, MAX_HTTP_CONNECTIONS).await?,
            operations: bind("Operations.ListenAddress", operations, &acceptors.operations, MAX_HTTP_CONNECTIONS)
                .await?,
        };
        if acceptors.admin.is_none() && !ports.admin.address()?.ip().is_loopback() {
            tracing::warn!("Anyone who reaches {admin} can join and remove channels: set Admin.TLS.Enabled to true");
        }
        Ok(ports)
    }
}

/// Raises the limit on open files, and keeps clients from taking those that the ledger needs.
fn grpc_connection_limit() -> usize {
    let files = rlimit::increase_nofile_limit(WANTED_OPEN_FILES).unwrap_or(WANTED_OPEN_FILES);
    let connections = usize::try_from(files / 3).map_or(MAX_GRPC_CONNECTIONS, |share| share.min(MAX_GRPC_CONNECTIONS));
    if connections < MAX_GRPC_CONNECTIONS {
        tracing::warn!("A limit of {files} open files allows only {connections} gRPC connections: raise `ulimit -Hn`");
    }
    connections
}
