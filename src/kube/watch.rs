//! Follows one ConfigMap through the API, since the kubelet can take a minute to update a file.

use std::fmt;
use std::pin::pin;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::runtime::watcher::watch_object;
use kube::{Api, Client};

use crate::admin::Process;
use crate::config::{Error, Feed};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct ConfigMapName {
    namespace: String,
    name: String,
}

pub async fn watch(config_map: ConfigMapName, feed: Feed, process: Arc<Process>) {
    let set_healthy = |healthy| process.reloads.lock().watch_healthy.replace(healthy);
    let mut retry = FIRST_RETRY;
    let mut complained = false;
    set_healthy(false);
    loop {
        // After an error the watch begins anew with a list, which both catches up and proves that
        // the API is back.
        let ended = follow(&config_map, |content| {
            feed.set(content);
            if set_healthy(true) == Some(false) {
                tracing::info!(%config_map, "watching the ConfigMap");
            }
            retry = FIRST_RETRY;
        })
        .await;
        if let Err(error) = ended.or_else(|error| if is_expiry(&error) { Ok(()) } else { Err(error) }) {
            let was_healthy = set_healthy(false) == Some(true);
            if was_healthy || !std::mem::replace(&mut complained, true) {
                tracing::warn!(%config_map, %error, "cannot watch the ConfigMap");
            }
        }
        // Jittered, so that a fleet does not return to the API server all at once.
        tokio::time::sleep(retry.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        retry = LONGEST_RETRY.min(retry * 2);
    }
}

async fn follow(config_map: &ConfigMapName, mut deliver: impl FnMut(Result<Vec<u8>, Error>)) -> anyhow::Result<()> {
    let api = Api::<ConfigMap>::namespaced(Client::try_default().await?, &config_map.namespace);
    let mut versions = pin!(watch_object(api, &config_map.name));
    while let Some(version) = versions.try_next().await? {
        let gone = || Error::new(format_args!("the ConfigMap {config_map} does not exist"));
        deliver(version.ok_or_else(gone).and_then(super::content));
    }
    Ok(())
}

/// The API server forgets old versions, and says so with 410. That is routine.
fn is_expiry(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(kube::runtime::watcher::Error::WatchError(status)) if status.code == 410)
}

impl FromStr for ConfigMapName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text
            .split_once('/')
            .filter(|(namespace, name)| [namespace, name].iter().all(|part| super::inject::is_name(part)));
        parts
            .map(|(namespace, name)| Self { namespace: namespace.into(), name: name.into() })
            .ok_or("expected NAMESPACE/NAME")
    }
}

impl fmt::Display for ConfigMapName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}
