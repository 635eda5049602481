//! The rules that need no running chain, with real keys. The simulator's scripts test the others.

mod admission;
mod foresight;
mod format_3;
mod pinned;
mod seals;
mod takeover;

use std::sync::Arc;

use bytes::Bytes;
use channel_config::Shape;
use channel_config::author::{self, Draft, Genesis, Stamp};
use msp::issue::{Organization, Source};
use msp::{PublicKey, Role, Signer, Verifier};

use crate::era::{BlockId, Era};
use crate::host::{Host, Key};
use crate::rules::Rules;

const CHANNEL: &str = "channel";
const GENESIS: BlockId = BlockId { number: 0, hash: [0; 32] };

struct Node {
    msp: Signer,
    tls: Signer,
    delegate: Signer,
}

impl Node {
    fn signer(&self, key: Key) -> &Signer {
        match key {
            Key::Msp => &self.msp,
            Key::Tls | Key::TlsServer => &self.tls,
            Key::Delegate => &self.delegate,
        }
    }
}

impl Host for Node {
    fn identity(&self) -> Bytes {
        self.msp.serialized().clone()
    }

    fn public_key(&self, key: Key) -> &PublicKey {
        self.signer(key).public_key()
    }

    fn sign(&self, key: Key, message: &[u8]) -> Bytes {
        self.signer(key).sign(message)
    }

    fn unix_time(&self) -> i64 {
        1_800_000_000
    }
}

/// A channel of four nodes of one organization.
struct Consortium {
    organization: Organization,
    genesis: Genesis,
    nodes: Vec<Arc<Node>>,
}

impl Consortium {
    fn new(shape: Shape) -> Self {
        let organization = Organization::new("org", "org", Source::Seed(1)).unwrap();
        let mut genesis = Genesis::new(CHANNEL, shape);
        genesis.orderer_organizations = vec![author::Organization { name: "org".into(), msp: organization.config() }];
        let mut nodes = Vec::new();
        for id in 1..=4 {
            let credential = organization.ca.member(&format!("node{id}"), Some(Role::Orderer)).unwrap();
            let certificate = Bytes::from(credential.certificate_pem.clone());
            genesis.nodes.push(author::Node {
                id: id.into(),
                host: "node".into(),
                port: id,
                endpoint: None,
                msp_id: "org".into(),
                identity: certificate.clone(),
                client_tls_cert: certificate.clone(),
                server_tls_cert: certificate,
            });
            let [msp, tls] = [(); 2].map(|()| credential.signer("org").unwrap());
            let delegate = organization.signer(&format!("delegate{id}"), Role::Client).unwrap();
            nodes.push(Arc::new(Node { msp, tls, delegate }));
        }
        Self { organization, genesis, nodes }
    }

    fn client(&self) -> Signer {
        self.organization.signer("client", Role::Client).unwrap()
    }

    fn rules_at(&self, node: usize) -> Arc<Rules> {
        self.rules_of(&self.genesis.draft(), node)
    }

    fn rules_of(&self, draft: &Draft, node: usize) -> Arc<Rules> {
        let config = crate::stock::load_config(&draft.genesis_block(Stamp::default()).data.unwrap().data[0]);
        Rules::new(config.unwrap(), self.nodes[node].clone())
    }

    fn era_at(&self, node: usize) -> Era {
        Era::new(GENESIS, 0, self.rules_at(node))
    }
}
