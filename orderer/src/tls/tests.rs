use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{RootCertStore, SupportedProtocolVersion};
use tokio::net::TcpListener;

use super::*;

struct Ca(CertifiedIssuer<'static, KeyPair>);

struct Holder {
    certificate: rcgen::Certificate,
    key: KeyPair,
}

impl Ca {
    fn new(name: &str) -> Self {
        Self::with(name, |_| {})
    }

    fn with(name: &str, edit: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        edit(&mut params);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self) -> Holder {
        self.issue_with(KeyPair::generate().unwrap(), |_| {})
    }

    fn issue_with(&self, key: KeyPair, edit: impl FnOnce(&mut CertificateParams)) -> Holder {
        let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        edit(&mut params);
        Holder { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }

    fn der(&self) -> Vec<Vec<u8>> {
        vec![self.0.der().to_vec()]
    }
}

impl Holder {
    fn public_key(&self) -> PublicKey {
        PublicKey::of_certificate_der(self.certificate.der()).unwrap()
    }
}

fn expired(params: &mut CertificateParams) {
    params.not_after = time::OffsetDateTime::now_utc() - Duration::from_hours(1);
}

/// The settings of a node whose files `tls.crt`, `tls.key` and `ca.crt` are these. `PAIR` in `yaml` stands for them.
fn settings(folder: &Path, ca: &Ca, holder: &Holder, yaml: &str) -> Settings {
    std::fs::write(folder.join("ca.crt"), ca.0.pem()).unwrap();
    std::fs::write(folder.join("tls.crt"), holder.certificate.pem()).unwrap();
    std::fs::write(folder.join("tls.key"), holder.key.serialize_pem()).unwrap();
    let yaml = yaml.replace("PAIR", "Enabled: true, Certificate: tls.crt, PrivateKey: tls.key");
    Settings::parse(&folder.join("orderer.yaml"), &yaml, Default::default()).unwrap()
}

fn node(ca: &Ca, holder: &Holder, yaml: &str) -> Arc<Tls> {
    let folder = tempfile::tempdir().unwrap();
    Tls::load(&settings(folder.path(), ca, holder, yaml)).unwrap()
}

const PLAIN: &str = "General: {TLS: {PAIR}}";
const MUTUAL: &str = "General: {TLS: {PAIR, ClientAuthRequired: true, ClientRootCAs: [ca.crt]}}";

/// Whether the listener completes a handshake with a client that shows this, in each version of TLS.
async fn admits(acceptor: &Option<TlsAcceptor>, server_ca: &Ca, client: Option<&Holder>) -> bool {
    let verdict = handshake(acceptor, server_ca, client, &TLS13).await;
    assert_eq!(verdict, handshake(acceptor, server_ca, client, &TLS12).await);
    verdict
}

async fn handshake(
    acceptor: &Option<TlsAcceptor>,
    server_ca: &Ca,
    client: Option<&Holder>,
    version: &'static SupportedProtocolVersion,
) -> bool {
    let mut roots = RootCertStore::empty();
    roots.add(server_ca.0.der().clone()).unwrap();
    let config = ClientConfig::builder_with_provider(PROVIDER.clone()).with_protocol_versions(&[version]).unwrap();
    let config = config.with_root_certificates(roots);
    let config = match client {
        None => config.with_no_client_auth(),
        Some(holder) => {
            let key =
                PROVIDER.key_provider.load_private_key(PrivatePkcs8KeyDer::from(holder.key.serialize_der()).into());
            let pair = CertifiedKey::new(vec![holder.certificate.der().clone()], key.unwrap());
            config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair)))
        }
    };
    let (near, far) = tokio::io::duplex(1 << 16);
    let connect = TlsConnector::from(Arc::new(config)).connect("127.0.0.1".try_into().unwrap(), near);
    let (_, accepted) = tokio::join!(connect, acceptor.as_ref().unwrap().accept(far));
    accepted.is_ok_and(|stream| stream.get_ref().1.peer_certificates().is_some() == client.is_some())
}

async fn reaches(dialer: &Tls, server: &Tls, pinned: &PublicKey) -> bool {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let accept = async { server.acceptors.general.as_ref().unwrap().accept(listener.accept().await?.0).await };
    let (dialed, accepted) = tokio::join!(
        dialer.dial(
            "127.0.0.1",
            listener.local_addr().unwrap().port(),
            std::slice::from_ref(pinned),
            dialer.cluster_client().newest()
        ),
        accept
    );
    dialed.is_ok_and(|stream| stream.get_ref().1.alpn_protocol() == Some(HTTP2)) && accepted.is_ok()
}

#[tokio::test]
async fn without_client_auth_any_certificate_or_none_will_do_but_not_a_borrowed_one() {
    let ca = Ca::new("own");
    let general = &node(&ca, &ca.issue(), PLAIN).acceptors.general;
    let stranger = Ca::new("other").issue_with(KeyPair::generate().unwrap(), expired);
    assert!(admits(general, &ca, None).await);
    assert!(admits(general, &ca, Some(&stranger)).await);
    let borrowed = Holder { certificate: stranger.certificate, key: KeyPair::generate().unwrap() };
    assert!(!admits(general, &ca, Some(&borrowed)).await);
}

#[tokio::test]
async fn client_authorities_come_and_go_with_channels_on_grpc_listeners_alone() {
    let (ca, other) = (Ca::new("own"), Ca::new("other"));
    let tls = node(&ca, &ca.issue(), &format!("{MUTUAL}\nAdmin: {{TLS: {{PAIR, ClientRootCAs: [ca.crt]}}}}"));
    let (general, member) = (&tls.acceptors.general, other.issue());
    assert!(admits(general, &ca, Some(&ca.issue())).await);
    assert!(!admits(general, &ca, None).await);
    assert!(!admits(general, &ca, Some(&member)).await);
    tls.set_channel_roots("one", [vec![b"junk".to_vec()], other.der()].concat(), Vec::new());
    assert!(admits(general, &ca, Some(&member)).await);
    assert!(!admits(&tls.acceptors.admin, &ca, Some(&member)).await);
    assert!(admits(&tls.acceptors.admin, &ca, Some(&ca.issue())).await);
    tls.forget_channel("one");
    assert!(!admits(general, &ca, Some(&member)).await);
}

#[tokio::test]
async fn the_operations_port_verifies_a_certificate_that_it_does_not_require() {
    let ca = Ca::new("own");
    let tls = node(&ca, &ca.issue(), &format!("{PLAIN}\nOperations: {{TLS: {{PAIR, ClientRootCAs: [ca.crt]}}}}"));
    assert!(admits(&tls.acceptors.operations, &ca, None).await);
    assert!(!admits(&tls.acceptors.operations, &ca, Some(&Ca::new("other").issue())).await);
}

#[tokio::test]
async fn a_cluster_listener_always_verifies_and_frees_the_client_port_from_tls() {
    let ca = Ca::new("own");
    let yaml = "General: {Cluster: {ListenAddress: 127.0.0.1, ListenPort: 1, ServerCertificate: tls.crt, \
                ServerPrivateKey: tls.key, RootCAs: [ca.crt]}}";
    let tls = node(&ca, &ca.issue(), yaml);
    assert!(tls.acceptors.general.is_none());
    assert!(admits(&tls.acceptors.cluster, &ca, Some(&ca.issue())).await);
    assert!(!admits(&tls.acceptors.cluster, &ca, None).await);
}

#[tokio::test]
async fn a_time_shift_lets_an_expired_certificate_in() {
    let ca = Ca::new("own");
    let client = ca.issue_with(KeyPair::generate().unwrap(), expired);
    assert!(!admits(&node(&ca, &ca.issue(), MUTUAL).acceptors.general, &ca, Some(&client)).await);
    let shifted = MUTUAL.replace("PAIR", "PAIR, TLSHandshakeTimeShift: 2h");
    assert!(admits(&node(&ca, &ca.issue(), &shifted).acceptors.general, &ca, Some(&client)).await);
}

#[tokio::test]
async fn chains_are_judged_as_go_judges_them() {
    let (ca, old, lone) = (Ca::new("own"), Ca::with("old", expired), Ca::new("self-signed"));
    let tls = node(&ca, &ca.issue(), MUTUAL);
    tls.set_channel_roots("one", [old.der(), lone.der()].concat(), Vec::new());
    let general = &tls.acceptors.general;
    use ExtendedKeyUsagePurpose::{Any, ClientAuth, ServerAuth};
    for (usages, fit) in [(vec![ServerAuth, ClientAuth], true), (vec![Any], true), (vec![ServerAuth], false)] {
        let client = ca.issue_with(KeyPair::generate().unwrap(), |params| params.extended_key_usages = usages);
        assert_eq!(admits(general, &ca, Some(&client)).await, fit);
    }
    for algorithm in [&rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_ED25519] {
        assert!(admits(general, &ca, Some(&ca.issue_with(KeyPair::generate_for(algorithm).unwrap(), |_| {}))).await);
    }
    assert!(!admits(general, &ca, Some(&old.issue())).await);
    let certificate = AsRef::<rcgen::Certificate>::as_ref(&lone.0).clone();
    let key = KeyPair::from_pem(&lone.0.key().serialize_pem()).unwrap();
    assert!(admits(general, &ca, Some(&Holder { certificate, key })).await);
}

#[tokio::test]
async fn a_consenter_that_renews_its_certificate_with_the_same_key_is_still_reached() {
    let (ca, other) = (Ca::new("own"), Ca::new("other"));
    let first = other.issue();
    let pinned = first.public_key();
    let renewed = Ca::new("newer").issue_with(first.key, |params| params.subject_alt_names.clear());
    assert!(reaches(&node(&ca, &ca.issue(), PLAIN), &node(&other, &renewed, PLAIN), &pinned).await);
}

#[tokio::test]
async fn another_key_needs_an_orderer_authority_and_the_right_name() {
    let (ca, other) = (Ca::new("own"), Ca::new("other"));
    let (dialer, server) = (node(&ca, &ca.issue(), PLAIN), node(&other, &other.issue(), PLAIN));
    let pinned = other.issue().public_key();
    dialer.set_channel_roots("one", other.der(), Vec::new());
    assert!(!reaches(&dialer, &server, &pinned).await);
    dialer.set_channel_roots("one", other.der(), other.der());
    assert!(reaches(&dialer, &server, &pinned).await);
    let nameless = other.issue_with(KeyPair::generate().unwrap(), |params| params.subject_alt_names.clear());
    assert!(!reaches(&dialer, &node(&other, &nameless, PLAIN), &pinned).await);
}

#[test]
fn bad_files_stop_the_start_and_are_named() {
    let (ca, folder) = (Ca::new("own"), tempfile::tempdir().unwrap());
    let (good, mixed) = (ca.issue(), Holder { certificate: ca.issue().certificate, key: ca.issue().key });
    let cases = [
        (&mixed, PLAIN, ["General.TLS.PrivateKey", "tls.key", "is not the key of"]),
        (&good, "General: {}", ["General.TLS.Enabled", "General.Cluster.ListenAddress", "over TLS"]),
        (&good, "General: {TLS: {PAIR}, Cluster: {RootCAs: [no.crt]}}", ["General.Cluster.RootCAs", "no.crt", "PEM"]),
        (&good, "General: {TLS: {PAIR}, Cluster: {RootCAs: [tls.key]}}", ["General.Cluster.RootCAs", "tls.key", "PEM"]),
    ];
    for (holder, yaml, wanted) in cases {
        let message = format!("{:#}", Tls::load(&settings(folder.path(), &ca, holder, yaml)).err().unwrap());
        assert!(wanted.iter().all(|part| message.contains(part)), "{message}");
    }
}

#[tokio::test]
async fn a_client_certificate_that_is_marked_as_an_authority_is_judged_like_any_other() {
    let ca = Ca::new("own");
    let general = &node(&ca, &ca.issue(), MUTUAL).acceptors.general;
    let issue = |ca: &Ca, edit: fn(&mut CertificateParams)| {
        ca.issue_with(KeyPair::generate().unwrap(), |params| {
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            edit(params);
        })
    };
    assert!(admits(general, &ca, Some(&issue(&ca, |_| {}))).await);
    let for_servers =
        |params: &mut CertificateParams| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    for refused in [issue(&Ca::new("own"), |_| {}), issue(&ca, expired), issue(&ca, for_servers)] {
        assert!(!admits(general, &ca, Some(&refused)).await);
    }
}

#[tokio::test]
async fn a_renewed_certificate_is_served_unless_it_is_unfit() {
    let (folder, old_ca, new_ca) = (tempfile::tempdir().unwrap(), Ca::new("old"), Ca::new("new"));
    let first = old_ca.issue();
    let tls = Tls::load(&settings(folder.path(), &old_ca, &first, PLAIN)).unwrap();
    let listed = tls.cluster_server().newest().key.public_key().clone();
    let same_key = || KeyPair::from_pem(&first.key.serialize_pem()).unwrap();
    let mismatched = Holder { certificate: new_ca.issue().certificate, key: same_key() };
    let early = |params: &mut rcgen::CertificateParams| params.not_before = rcgen::date_time_ymd(3000, 1, 1);
    let [lapsed, early, renewed] = [expired, early, |_: &mut _| {}].map(|edit| new_ca.issue_with(same_key(), edit));
    // The channels' configs name the old key, so a new one has to wait.
    let unfit = [mismatched, lapsed, early, new_ca.issue()].map(|holder| (holder, &old_ca));
    for (holder, served_by) in unfit.into_iter().chain([(renewed, &new_ca)]) {
        settings(folder.path(), &new_ca, &holder, PLAIN);
        let now = time::OffsetDateTime::now_utc().unix_timestamp();
        tls.renew(now);
        tls.settle(|key| *key == listed, now);
        assert!(admits(&tls.acceptors.general, served_by, None).await);
    }
}

#[test]
fn an_empty_file_in_a_list_of_authorities_is_passed_over() {
    let (folder, ca) = (tempfile::tempdir().unwrap(), Ca::new("own"));
    std::fs::write(folder.path().join("none.crt"), "\n").unwrap();
    let yaml = MUTUAL.replace("[ca.crt]", "[none.crt, ca.crt]");
    Tls::load(&settings(folder.path(), &ca, &ca.issue(), &yaml)).unwrap();
}

#[test]
fn a_node_knows_whether_a_channels_authorities_vouch_for_it() {
    let ca = Ca::new("own");
    let tls = node(&ca, &ca.issue(), PLAIN);
    assert!(tls.doubt_of_clients(ca.der()).is_none() && tls.doubt_of_clients(Ca::new("other").der()).is_some());
}

#[tokio::test]
async fn sockets_are_kept_alive() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let socket = prepare(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap()).unwrap();
    assert!(SockRef::from(socket.get_ref()).keepalive().unwrap());
}

/// Whether the listener completes a handshake with OpenSSL, which sends any server name.
async fn admits_openssl(acceptor: &Option<TlsAcceptor>, client: Option<&Holder>, arguments: &str) -> bool {
    let (listener, folder) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), tempfile::tempdir().unwrap());
    let mut openssl = Command::new("openssl");
    openssl.args(["s_client", "-connect", &listener.local_addr().unwrap().to_string()]).args(arguments.split(' '));
    if let Some(Holder { certificate, key }) = client {
        std::fs::write(folder.path().join("pair.pem"), certificate.pem() + &key.serialize_pem()).unwrap();
        openssl.current_dir(&folder).args(["-cert", "pair.pem"]);
    }
    let mut openssl = openssl.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let (socket, _) = tokio::time::timeout(Duration::from_mins(1), listener.accept()).await.unwrap().unwrap();
    let accepted = acceptor.as_ref().unwrap().accept(Masked::new(prepare(socket).unwrap())).await;
    _ = openssl.kill();
    openssl.wait().unwrap();
    accepted.is_ok()
}

#[tokio::test]
async fn an_odd_server_name_is_accepted_under_the_same_rules_for_client_certificates() {
    if Command::new("openssl").arg("version").output().is_err() {
        // Unlike `eprintln!`, this gets past the test harness.
        writeln!(io::stderr(), "######## SKIPPED: odd server names, because openssl is missing ########").unwrap();
        return;
    }
    let ca = Ca::new("own");
    let general = &node(&ca, &ca.issue(), MUTUAL).acceptors.general;
    let (member, stranger) = (ca.issue(), Ca::new("other").issue());
    let in_several_records = format!("-max_send_frag 512 -alpn h2{}", ",padding".repeat(200));
    // The listener lacks the first of these groups, so it asks for a second hello.
    for manner in ["-tls1_2", "-tls1_3", "-tls1_3 -groups X448:P-256", &in_several_records] {
        for name in ["orderer.example.com", "orderer.1", "orderer:7050", "-a..b"] {
            let arguments = format!("-servername {name} {manner}");
            assert!(admits_openssl(general, Some(&member), &arguments).await, "{arguments}");
            assert!(!admits_openssl(general, Some(&stranger), &arguments).await, "{arguments}");
            assert!(!admits_openssl(general, None, &arguments).await, "{arguments}");
        }
    }
}

#[tokio::test]
async fn a_consenter_with_an_odd_name_is_reached_by_its_key_or_by_a_certificate_for_that_name() {
    let (ca, listener) = (Ca::new("own"), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = listener.local_addr().unwrap();
    let yaml = format!("{PLAIN}\nMir: {{AddressOverrides: ['orderer.1:7050={address}']}}");
    let dialer = node(&ca, &ca.issue(), &yaml);
    dialer.set_channel_roots("one", ca.der(), ca.der());
    for (name, is_pinned, is_reached) in
        [("other", true, true), ("Orderer.1", false, true), ("orderer.2", false, false)]
    {
        let holder = ca.issue_with(KeyPair::generate().unwrap(), |params| {
            params.subject_alt_names = vec![rcgen::SanType::DnsName(name.try_into().unwrap())];
        });
        let pinned = if is_pinned { holder.public_key() } else { ca.issue().public_key() };
        let server = node(&ca, &holder, PLAIN);
        let accept = async { server.acceptors.general.as_ref().unwrap().accept(listener.accept().await?.0).await };
        let (dialed, _) = tokio::join!(
            dialer.dial("orderer.1", 7050, std::slice::from_ref(&pinned), dialer.cluster_client().newest()),
            accept
        );
        assert_eq!(dialed.is_ok(), is_reached, "{name}");
    }
}
