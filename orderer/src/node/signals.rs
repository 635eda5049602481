//! The signals that a node answers.

use std::io;
use std::sync::Arc;

use crate::registry::Registry;

/// Listens from this call on, not from the first poll.
#[cfg(unix)]
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(windows)]
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { _ = interrupt.recv().await })
}

/// Logs each channel's state at every SIGUSR1, which operators send a stock orderer for its stack traces.
#[cfg(unix)]
pub async fn report_on_request(registry: Arc<Registry>) {
    use tokio::signal::unix::{SignalKind, signal};
    if let Ok(mut requests) = signal(SignalKind::user_defined1()) {
        while requests.recv().await.is_some() {
            tracing::info!(channels = registry.channels().len(), "Reporting, as SIGUSR1 asks");
            for channel in registry.channels() {
                let (info, health, report) = (channel.info(), channel.health(), channel.report());
                tracing::info!(channel = channel.name(), ?info, ?health, ?report, "The channel's state");
            }
        }
    }
    std::future::pending().await
}

#[cfg(windows)]
pub async fn report_on_request(_: Arc<Registry>) {
    std::future::pending().await
}
