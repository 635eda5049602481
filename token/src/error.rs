//! Why a token does not sign.

use std::time::Duration;

use cryptoki::error::RvError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("cannot load the PKCS#11 library: {0}")]
    Library(String),
    #[error("no PKCS#11 token has the label {wanted:?}; the library shows {found:?}")]
    Label { wanted: String, found: Vec<String> },
    #[error("the token refused the PIN with {0}. It is not tried again, lest the token lock: correct it, and restart")]
    Pin(String),
    #[error(
        "the token has seen wrong PINs, and one more would lock it, so none is tried; check the PIN by logging in with \
         the vendor's tool"
    )]
    LastTry,
    #[error("the token has no private key with the CKA_ID {0} (in hex)")]
    NoKey(String),
    #[error("the token's key with the CKA_ID {0} (in hex) makes signatures that do not fit the certificate")]
    WrongKey(String),
    #[error("the token did not answer within {0:?}")]
    Late(Duration),
    #[error("{0}")]
    Failed(String),
}

impl From<cryptoki::error::Error> for Error {
    fn from(error: cryptoki::error::Error) -> Self {
        match error {
            cryptoki::error::Error::Pkcs11(code, function) => {
                Self::Failed(format!("the token answered C_{function:?} with {}", standard_name(code)))
            }
            other => Self::Failed(format!("the PKCS#11 library failed: {other}")),
        }
    }
}

/// A code as vendors' manuals list it, such as `CKR_DEVICE_ERROR`.
pub fn standard_name(code: RvError) -> String {
    if let RvError::VendorDefined(number) | RvError::UnknownErrorCode(number) = code {
        return format!("the code {number:#x}");
    }
    let mut name = String::from("CKR");
    for letter in format!("{code:?}").chars() {
        if letter.is_uppercase() {
            name.push('_');
        }
        name.push(letter.to_ascii_uppercase());
    }
    name
}
