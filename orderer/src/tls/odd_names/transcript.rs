//! The listeners' cipher suites, whose transcript hash sees a masked hello as the client sent it.

use std::sync::{Arc, LazyLock};

use rustls::crypto::hash::{Context, Hash, HashAlgorithm, Output};
use rustls::crypto::{CipherSuiteCommon, CryptoProvider};
use rustls::{SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite};

use super::toggle;
use crate::tls::verifiers;

pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    let usual = CryptoProvider::clone(&verifiers::PROVIDER);
    Arc::new(CryptoProvider { cipher_suites: usual.cipher_suites.iter().map(unmasking).collect(), ..usual })
});

/// rustls wants static suites, and these are made once.
fn unmasking(suite: &SupportedCipherSuite) -> SupportedCipherSuite {
    let common = |usual: &CipherSuiteCommon| CipherSuiteCommon {
        hash_provider: Box::leak(Box::new(Unmasking(usual.hash_provider))),
        ..*usual
    };
    match *suite {
        SupportedCipherSuite::Tls12(usual) => SupportedCipherSuite::Tls12(Box::leak(Box::new(Tls12CipherSuite {
            common: common(&usual.common),
            ..*usual
        }))),
        SupportedCipherSuite::Tls13(usual) => SupportedCipherSuite::Tls13(Box::leak(Box::new(Tls13CipherSuite {
            common: common(&usual.common),
            ..*usual
        }))),
    }
}

struct Unmasking<T>(T);

impl Hash for Unmasking<&'static dyn Hash> {
    fn start(&self) -> Box<dyn Context> {
        Box::new(Unmasking(self.0.start()))
    }

    fn hash(&self, data: &[u8]) -> Output {
        self.0.hash(data)
    }

    fn output_len(&self) -> usize {
        self.0.output_len()
    }

    fn algorithm(&self) -> HashAlgorithm {
        self.0.algorithm()
    }
}

impl Context for Unmasking<Box<dyn Context>> {
    /// rustls adds whole messages.
    fn update(&mut self, messages: &[u8]) {
        self.0.update(&toggle(messages));
    }

    fn fork(&self) -> Box<dyn Context> {
        Box::new(Unmasking(self.0.fork()))
    }

    fn fork_finish(&self) -> Output {
        self.0.fork_finish()
    }

    fn finish(self: Box<Self>) -> Output {
        self.0.finish()
    }
}
