//! Certificates, identities, signing and signature policies.
