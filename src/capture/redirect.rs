//! The pod's firewall rules, and the way back from them to a connection's real destination.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::process::{Command, Stdio};
use std::str::FromStr;

use anyhow::Context;
use ipnet::IpNet;
use socket2::SockRef;
use tokio::net::TcpStream;

#[derive(clap::Args)]
pub struct Rules {
    /// The port of the transparent listener
    #[arg(long, env = "FUSELINE_REDIRECT_PORT", default_value_t = 7471, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// The sidecar's user, whose own connections are left alone
    #[arg(long, env = "FUSELINE_UID", default_value_t = 7470)]
    uid: u32,
    /// Capture only these destination ports, such as 80,443,8000-8100
    #[arg(long, env = "FUSELINE_INCLUDE_PORTS", value_name = "PORTS", value_delimiter = ',')]
    include_ports: Vec<Ports>,
    /// Never capture these destination ports
    #[arg(long, env = "FUSELINE_EXCLUDE_PORTS", value_name = "PORTS", value_delimiter = ',')]
    exclude_ports: Vec<Ports>,
    /// Capture only these destinations, such as 10.0.0.0/8,fd00::/8
    #[arg(long, env = "FUSELINE_INCLUDE_CIDRS", value_name = "CIDRS", value_delimiter = ',', value_parser = cidr)]
    include_cidrs: Vec<IpNet>,
    /// Never capture these destinations
    #[arg(long, env = "FUSELINE_EXCLUDE_CIDRS", value_name = "CIDRS", value_delimiter = ',', value_parser = cidr)]
    exclude_cidrs: Vec<IpNet>,
    /// Remove the rules
    #[arg(long)]
    remove: bool,
    /// Print the rules, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Clone, Copy)]
pub struct Ports(u16, u16);

impl FromStr for Ports {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 1..), Ok(last)) if first <= last => Ok(Self(first, last)),
            _ => Err("expected a port from 1 to 65535, or a range such as 8000-8100"),
        }
    }
}

pub fn cidr(text: &str) -> Result<IpNet, &'static str> {
    let net = text.trim().parse::<IpNet>().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    net.map(|net| net.trunc()).map_err(|_| "expected an address, or a CIDR such as 10.0.0.0/8")
}

impl Rules {
    pub fn apply(&self) -> anyhow::Result<()> {
        if self.dry_run {
            return Ok(io::stdout().write_all(self.script().as_bytes())?);
        }
        let spawn =
            |program| Command::new(program).args(["-f", "-"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut nft = spawn("nft").or_else(|_| spawn("/usr/sbin/nft")).context("cannot run nft; install nftables")?;
        // If nft has exited, what it printed says more than a broken pipe does.
        let _ = nft.stdin.take().map(|mut input| input.write_all(self.script().as_bytes()));
        let output = nft.wait_with_output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        anyhow::ensure!(
            output.status.success(),
            "nft refused the rules, which need NET_ADMIN and Linux 5.2: {}",
            complaint.trim()
        );
        Ok(())
    }

    /// nft applies a script as one transaction. Adding the table first makes deleting it safe.
    fn script(&self) -> String {
        let cleared = "add table inet fuseline\ndelete table inet fuseline\n";
        if self.remove {
            return cleared.to_owned();
        }
        let ports =
            |Ports(first, last): &Ports| if first == last { first.to_string() } else { format!("{first}-{last}") };
        let to = |net: &IpNet| format!("{} daddr {net}", if net.addr().is_ipv4() { "ip" } else { "ip6" });
        let or_any = |matches: Vec<String>| if matches.is_empty() { vec![String::new()] } else { matches };

        let mut rules = vec![format!("meta skuid {} return", self.uid), "oifname \"lo\" return".to_owned()];
        rules.extend(self.exclude_ports.iter().map(|range| format!("tcp dport {} return", ports(range))));
        rules.extend(self.exclude_cidrs.iter().map(|net| format!("{} return", to(net))));
        for net in or_any(self.include_cidrs.iter().map(|net| to(net) + " ").collect()) {
            for port in or_any(self.include_ports.iter().map(|range| format!("tcp dport {} ", ports(range))).collect())
            {
                rules.push(format!("{net}meta l4proto tcp {port}redirect to :{}", self.port));
            }
        }
        let (hook, rules) = ("type nat hook output priority -100; policy accept;", rules.join("\n    "));
        format!("{cleared}table inet fuseline {{\n  chain output {{\n    {hook}\n    {rules}\n  }}\n}}\n")
    }
}

/// `None` for a connection that was made to the listener itself, which would loop.
pub fn original_destination(stream: &TcpStream) -> Option<SocketAddr> {
    let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let local = canonical(stream.local_addr().ok()?);
    // On a dual-stack listener, an IPv4 caller's destination is still under the IPv4 option.
    let original = ask_kernel(&SockRef::from(stream), local.is_ipv4()).ok()?.as_socket().map(canonical)?;
    (original != local).then_some(original)
}

#[cfg(target_os = "linux")]
fn ask_kernel(socket: &SockRef, ipv4: bool) -> io::Result<socket2::SockAddr> {
    if ipv4 { socket.original_dst_v4() } else { socket.original_dst_v6() }
}

#[cfg(not(target_os = "linux"))]
fn ask_kernel(_: &SockRef, _: bool) -> io::Result<socket2::SockAddr> {
    Err(io::ErrorKind::Unsupported.into())
}
