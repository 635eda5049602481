//! Whether a quorum of the consenters that a config update names could be reached.
//!
//! An update that fails this test ends the channel for good, since only a quorum can order the update that mends it.
//! The test is local and asked only at admission, so nodes need not agree on it, and a node that lies gains nothing
//! that it could not have by falling silent.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context as _, ensure};
use bytes::Bytes;
use chain::Key;
use channel_config::{Consenter, quorum};
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, stream};
use http::Response;
use prost::Message;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tonic::Status;
use tonic::body::Body;

use super::call::{Destination, Line};
use super::{AUTHORITY, receiver};
use crate::grpc::outbound::{self, Frames};
use crate::keyring::Keyring;
use crate::proto::key_question::Role;
use crate::proto::{KeyAnswer, KeyQuestion};
use crate::tls::Caller;

pub(super) const PATH: &str = "/mir.Cluster/Holds";
const MESSAGE_BYTES: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(5);

/// This process, in answers.
static NODE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut name = vec![0; 16];
    _ = aws_lc_rs::rand::fill(&mut name);
    name.into()
});

fn holds(keyring: &Keyring, question: &KeyQuestion) -> bool {
    let roles: &[Key] = match question.role() {
        Role::Enrollment => &[Key::Msp],
        Role::TlsClient => &[Key::Tls],
        Role::TlsClientOrServer => &[Key::Tls, Key::TlsServer],
    };
    roles.iter().any(|&role| keyring.holds(role, &question.key))
}

/// About the key that a consenter among so many votes by.
fn question(consenter: &Consenter, consenters: usize) -> KeyQuestion {
    let role = match (&consenter.identity, consenters) {
        (Some(_), _) => Role::Enrollment,
        (None, 1) => Role::TlsClientOrServer,
        (None, _) => Role::TlsClient,
    };
    KeyQuestion { key: consenter.vote_key.id().to_vec().into(), role: role.into() }
}

/// Anyone may ask, since a newcomer knows no channel yet, and the question names the key.
pub(super) async fn answer(keyring: Arc<Keyring>, _: Caller, body: Body) -> Result<Response<Body>, Status> {
    let question = timeout(TIMEOUT, receiver::inbound(body, MESSAGE_BYTES).next()).await;
    let question = question.map_err(|_| Status::deadline_exceeded("no question came"))??;
    let question = question.and_then(|bytes| KeyQuestion::decode(bytes).ok());
    let question = question.ok_or_else(|| Status::invalid_argument("the question does not parse"))?;
    let mut out = Frames::default();
    out.message(&KeyAnswer { holds: holds(&keyring, &question), node: NODE.clone() });
    Ok(outbound::response(stream::iter(out.map(Ok))))
}

/// Returns as soon as a quorum of `new` has answered. The error names those that did not.
pub async fn vet(keyring: &Keyring, old: &[Consenter], new: &[Consenter]) -> Result<(), String> {
    let (needed, mut present, mut absent) = (quorum(new.len()), BTreeSet::new(), Vec::new());
    let mut probes: FuturesUnordered<_> = new
        .iter()
        .map(|consenter| async move { (consenter, probe(keyring, old, consenter, new.len()).await) })
        .collect();
    while let Some((Consenter { id, host, port, .. }, outcome)) = probes.next().await {
        match outcome {
            Ok(node) if present.insert(node.clone()) => {}
            Ok(_) => absent.push(format!("{id} ({host}:{port}: that node is another of the consenters too)")),
            Err(cause) => absent.push(format!("{id} ({host}:{port}: {cause:#})")),
        }
        if present.len() >= needed {
            return Ok(());
        }
    }
    absent.sort();
    Err(format!(
        "this update could end the channel's quorum for good: it would need {needed} of {} consenters, and this node \
         finds only {}. Missing: {}. Start those nodes with the keys and at the addresses that the update \
         names, or set Mir.ForceUpdate on this node",
        new.len(),
        present.len(),
        absent.join("; ")
    ))
}

/// Gives a name for the node that is there.
async fn probe(
    keyring: &Keyring,
    old: &[Consenter],
    consenter: &Consenter,
    consenters: usize,
) -> anyhow::Result<Bytes> {
    let earlier = old.iter().find(|it| (&it.host, it.port) == (&consenter.host, consenter.port));
    let asked = question(consenter, consenters);
    // A node often cannot dial its own public address, and nobody dials a lone one.
    if earlier.is_some_and(|it| holds(keyring, &question(it, old.len()))) || (consenters == 1 && holds(keyring, &asked))
    {
        ensure!(holds(keyring, &asked), "it is this node, which does not hold that key");
        return Ok(NODE.clone());
    }
    let destination = Destination {
        host: consenter.host.clone(),
        port: consenter.port,
        pinned: [Some(consenter), earlier].into_iter().flatten().map(|it| it.server_tls_key.clone()).collect(),
        ping_timeout: None,
    };
    let (mut line, running) = destination.dial(&keyring.tls, keyring.tls.cluster_client().newest()).await?;
    let mut tasks = JoinSet::new();
    tasks.spawn(running);
    match timeout(TIMEOUT, ask(&mut line, &asked)).await.context("no answer came")? {
        Ok(answer) => answer.holds.then_some(answer.node).context("the node there does not hold that key"),
        // An earlier release cannot say, and a newcomer may not trust this node yet. So their TLS keys must tell.
        Err(cause) => {
            let shown = earlier.filter(|it| it.server_tls_key == line.key);
            let holds = match shown {
                Some(earlier) => earlier.vote_key == consenter.vote_key,
                None => {
                    line.key == consenter.server_tls_key || earlier.is_some_and(|it| it.vote_key == consenter.vote_key)
                }
            };
            ensure!(holds, "it does not show that it holds that key: {cause}");
            Ok(format!("{}:{}", consenter.host, consenter.port).into())
        }
    }
}

async fn ask(line: &mut Line, question: &KeyQuestion) -> anyhow::Result<KeyAnswer> {
    let body = line.call(AUTHORITY, PATH, question, stream::empty()).await?.into_body();
    let answer = receiver::inbound(body, MESSAGE_BYTES).next().await?.context("the answer is empty")?;
    Ok(KeyAnswer::decode(answer)?)
}
