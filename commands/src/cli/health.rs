//! `health`: a health check for images that have no shell and no curl.

use std::path::PathBuf;
use std::time::Duration;

use super::output::say;
use crate::client::{Address, Http, TlsFiles, Transport};

const PATIENCE: Duration = Duration::from_secs(5);

/// Ask how a node's channels are, and fail with the reason unless all are healthy
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mir-orderer health 127.0.0.1:8443")]
pub struct Health {
    /// The node's Operations.ListenAddress
    #[arg(value_name = "HOST:PORT")]
    address: Address,
    /// PEM file of the CA, if that port has TLS
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Health {
    pub async fn run(self) -> anyhow::Result<()> {
        let transport = match self.ca_file {
            Some(file) => Transport::tls(&TlsFiles { ca_files: vec![file], ..TlsFiles::default() }, PATIENCE)?,
            None => Transport::plain(PATIENCE),
        };
        Http { address: self.address, transport }.health().await?;
        say!("healthy")
    }
}
