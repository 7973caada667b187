//! What the admin listener reports on: the proxy, and how its reloads have gone.

use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::ingress::Proxy;

pub struct Process {
    pub proxy: Arc<Proxy>,
    pub reloads: Mutex<Reloads>,
    admin_token: Option<String>,
}

impl Process {
    pub fn new(proxy: Proxy, admin_token: Option<String>) -> Self {
        let admin_token = admin_token.filter(|token| !token.is_empty());
        Self { proxy: Arc::new(proxy), reloads: Mutex::default(), admin_token }
    }

    pub(super) fn admin_token(&self) -> Option<&str> {
        self.admin_token.as_deref()
    }
}

#[derive(Clone)]
pub struct Reloads {
    pub loaded_at: SystemTime,
    pub error: Option<String>,
    pub needs_restart: Vec<&'static str>,
    pub succeeded: u64,
    pub failed: u64,
    /// Whether the watch on the ConfigMap works, if there is one.
    pub watch_healthy: Option<bool>,
}

impl Default for Reloads {
    fn default() -> Self {
        Self {
            loaded_at: SystemTime::now(),
            error: None,
            needs_restart: Vec::new(),
            succeeded: 0,
            failed: 0,
            watch_healthy: None,
        }
    }
}
