//! A node's signing key in a SoftHSM token, behind `integration/slow-token`, which makes that slow or fail.

use std::io::{Write, stderr};
use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::{Node, command, run};

const SLOW_TOKEN: &str = include_str!("../../slow-token/slow-token.c");
const USUAL_PLACES: [&str; 3] = ["/usr/lib/softhsm", "/usr/lib64/pkcs11", "/opt/homebrew/lib/softhsm"];

/// SoftHSM's library.
pub struct SoftHsm(PathBuf);

/// One node's or admin's token.
pub struct Token {
    folder: PathBuf,
    soft_hsm: PathBuf,
}

/// What `slow-token.c` can pretend.
#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// Every call fails.
    Gone,
    /// No call returns.
    Hanging,
    /// The token says that one more wrong PIN locks it.
    FinalTry,
    /// The token refuses every PIN, as after a change.
    NewPin,
}

impl SoftHsm {
    /// If it is not installed, this says loudly that the caller is skipped.
    pub fn find() -> Option<Self> {
        let usual = || USUAL_PLACES.iter().map(|it| Path::new(it).join("libsofthsm2.so")).find(|it| it.exists());
        let library = env::var_os("SOFTHSM2_LIBRARY").map(PathBuf::from).or_else(usual);
        if library.is_none() {
            // Not `eprintln`, which a passing test keeps to itself.
            let notice = "\n######## SKIPPED: a use of a token, because SoftHSM is not installed ########\n";
            stderr().write_all(notice.as_bytes()).unwrap();
        }
        library.map(Self)
    }

    /// Moves the node's key to a new token, where Fabric would look for it, and points the node's settings there.
    pub fn take_key_of(&self, node: &Node) -> Token {
        let token = self.empty_token_for(node);
        token.import(&node.key_file(), &node.ski());
        fs::remove_file(node.key_file()).unwrap();
        token
    }

    /// Points the node's settings at a new token.
    pub fn empty_token_for(&self, node: &Node) -> Token {
        let token = self.empty_token(node.home().join("token"));
        token.variables().into_iter().for_each(|(variable, value)| node.set(variable, value));
        node.set("ORDERER_GENERAL_BCCSP_DEFAULT", "PKCS11");
        node.set("ORDERER_GENERAL_BCCSP_PKCS11_LIBRARY", token.library());
        node.set("ORDERER_GENERAL_BCCSP_PKCS11_LABEL", Token::LABEL);
        node.set("ORDERER_GENERAL_BCCSP_PKCS11_PIN", Token::PIN);
        token
    }

    pub fn empty_token(&self, folder: PathBuf) -> Token {
        let token = Token { folder, soft_hsm: self.0.clone() };
        let [source, objects] = ["slow-token.c", "objects"].map(|it| token.folder.join(it));
        fs::create_dir_all(&objects).unwrap();
        fs::write(token.settings(), format!("directories.tokendir = {}\n", objects.display())).unwrap();
        fs::write(&source, SLOW_TOKEN).unwrap();
        run(command("cc").args(["-shared", "-fPIC", "-o"]).args([&token.library(), &source]).arg("-ldl"))
            .expect_code(0);
        token.administer(&["--init-token", "--free", "--label", Token::LABEL, "--so-pin", "13572468"]);
        token
    }
}

impl Token {
    pub const LABEL: &str = "orderer";
    pub const PIN: &str = "right-pin-2468";

    pub fn library(&self) -> PathBuf {
        self.folder.join("slow-token.so")
    }

    /// What a process that loads that library needs.
    pub fn variables(&self) -> [(&'static str, PathBuf); 3] {
        let (library, control) = (self.soft_hsm.clone(), self.folder.clone());
        [("SOFTHSM2_CONF", self.settings()), ("SLOW_TOKEN_LIBRARY", library), ("SLOW_TOKEN_CONTROL", control)]
    }

    /// Stores a PEM private key under this `CKA_ID`.
    pub fn import(&self, key_file: &Path, id: &[u8]) {
        let (file, id) = (key_file.to_str().unwrap(), hex::encode(id));
        self.administer(&["--import", file, "--token", Self::LABEL, "--label", "key", "--id", &id]);
    }

    pub fn begin(&self, mishap: Mishap) {
        fs::write(self.switch(mishap), "").unwrap();
    }

    pub fn end(&self, mishap: Mishap) {
        fs::remove_file(self.switch(mishap)).unwrap();
    }

    /// Those that the node has tried, in all its starts.
    pub fn logins(&self) -> usize {
        self.count("login")
    }

    pub fn signatures(&self) -> usize {
        self.count("sign")
    }

    fn count(&self, event: &str) -> usize {
        fs::read_to_string(self.folder.join("journal")).unwrap_or_default().lines().filter(|it| *it == event).count()
    }

    fn switch(&self, mishap: Mishap) -> PathBuf {
        self.folder.join(match mishap {
            Mishap::Gone => "gone",
            Mishap::Hanging => "hang",
            Mishap::FinalTry => "final-try",
            Mishap::NewPin => "new-pin",
        })
    }

    fn settings(&self) -> PathBuf {
        self.folder.join("softhsm2.conf")
    }

    fn administer(&self, arguments: &[&str]) {
        run(command("softhsm2-util").args(arguments).args(["--pin", Self::PIN]).env("SOFTHSM2_CONF", self.settings()))
            .expect_code(0);
    }
}

impl Node {
    pub fn key_file(&self) -> PathBuf {
        self.home().join("msp/keystore/priv_sk")
    }

    /// The hash by which Fabric names its signing key: that of the uncompressed point.
    pub fn ski(&self) -> [u8; 32] {
        let key = rcgen::KeyPair::from_pem(&fs::read_to_string(self.key_file()).unwrap()).unwrap();
        fabric_protos::sha256(key.public_key_raw())
    }
}
