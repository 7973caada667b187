//! What is special about a pod whose traffic is captured by firewall rules.

use serde_json::Value;

use super::patch::{items, text};
use crate::capture::{Ports, cidr};

pub const REDIRECT: &str = "fuseline-redirect";
pub const ANNOTATIONS: [&str; 4] = ["include-ports", "exclude-ports", "include-cidrs", "exclude-cidrs"];

pub const MESH_CONTAINERS: [&str; 5] =
    ["istio-proxy", "istio-init", "istio-validation", "linkerd-proxy", "linkerd-init"];
/// Labels or annotations. An empty value stands for any.
const MESH_MARKS: [(&str, &str); 7] = [
    ("sidecar.istio.io/status", ""),
    ("sidecar.istio.io/inject", "true"),
    ("istio.io/dataplane-mode", "ambient"),
    ("ambient.istio.io/redirection", "enabled"),
    ("linkerd.io/proxy-version", ""),
    ("linkerd.io/inject", "enabled"),
    ("linkerd.io/inject", "ingress"),
];

/// Why the rules would do harm in this pod, if they would.
pub fn check(pod: &Value, sidecar: &Value) -> Result<(), String> {
    let refuse =
        |why: &str| Err(format!("transparent capture is refused: {why}; set fuseline.io/capture to env or none"));
    let containers = || items(pod, "/spec/containers").iter().chain(items(pod, "/spec/initContainers"));
    let user =
        |of: &Value, under: &str| of.pointer(&format!("{under}/securityContext/runAsUser")).and_then(Value::as_u64);
    let is_captured = |container: &&Value| {
        items(pod, "/spec/containers").contains(container) || text(container, "/restartPolicy") == "Always"
    };
    let mut apps =
        containers().filter(is_captured).filter(|container| text(container, "/name") != text(sidecar, "/name"));
    let marked = |(key, wanted): &(&str, &str)| {
        let values = ["labels", "annotations"].map(|kind| pod.get("metadata")?.get(kind)?.get(key)?.as_str());
        values.into_iter().flatten().any(|value| wanted.is_empty() || value == *wanted)
    };

    if pod.pointer("/spec/hostNetwork") == Some(&Value::Bool(true)) {
        return refuse("the pod uses the host network (hostNetwork), so the rules would capture the whole node");
    }
    if let Some(uid) = user(sidecar, "")
        && let Some(app) = apps.find(|app| user(app, "").or(user(pod, "/spec")) == Some(uid))
    {
        return refuse(&format!(
            "container {} runs as the sidecar's UID {uid}, which the rules exempt",
            text(app, "/name")
        ));
    }
    if containers().any(|container| MESH_CONTAINERS.contains(&text(container, "/name")))
        || MESH_MARKS.iter().any(marked)
    {
        return refuse("Istio or Linkerd captures this pod's traffic already");
    }
    Ok(())
}

/// The flag of `fuseline redirect` that an annotation stands for.
pub fn flag(annotation: &str, list: &str) -> Result<String, &'static str> {
    let parts: Vec<_> = list.split(',').map(str::trim).collect();
    for part in &parts {
        if annotation.ends_with("ports") { part.parse::<Ports>().map(drop) } else { cidr(part).map(drop) }?;
    }
    Ok(format!("--{annotation}={}", parts.join(",")))
}
