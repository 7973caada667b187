//! What it takes to stand between an unmodified app and its servers: firewall rules, a look at a
//! connection's first bytes, and a certificate authority.

mod authority;
mod redirect;
mod sniff;

pub use authority::{Authority, AuthorityFiles};
pub use redirect::{Ports, Rules, cidr, original_destination};
#[cfg(feature = "fuzz")]
pub use sniff::classify;
pub use sniff::{Opening, sniff};
