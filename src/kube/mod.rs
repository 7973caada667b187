//! Kubernetes: the admission webhooks, and the watch on a sidecar's ConfigMap.

mod admission;
mod inject;
mod patch;
mod server;
mod template;
mod transparent;
mod watch;

use k8s_openapi::api::core::v1::ConfigMap;

pub use server::{Files, serve};
pub use watch::{ConfigMapName, watch};

use crate::config::{Error, KEY};

/// kubectl puts a file that is not UTF-8 under `binaryData`.
fn content(config_map: ConfigMap) -> Result<Vec<u8>, Error> {
    let text = config_map.data.and_then(|mut data| data.remove(KEY)).map(String::into_bytes);
    text.or_else(|| Some(config_map.binary_data?.remove(KEY)?.0))
        .ok_or_else(|| Error::new(format_args!("the ConfigMap has no key {KEY}")))
}
