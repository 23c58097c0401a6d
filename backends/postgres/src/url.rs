//! Reads a URL, including the parameters that the driver does not know. No error quotes a password.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::{Config, config::Host};

use crate::{error::explain, tls::Tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection may be silent, or leave data unacknowledged, before TCP looks into it.
const SILENCE: Duration = Duration::from_secs(30);

/// What a URL says.
pub(crate) struct Url {
    pub(crate) config: Config,
    pub(crate) tls: Tls,
    pub(crate) has_pooler: bool,
}

impl Url {
    pub(crate) fn parse(url: &str) -> Result<Self, String> {
        let rest = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://"));
        let rest = rest.ok_or("it must start with postgres:// or postgresql://")?;
        // Otherwise part of a password could be taken for the host, which errors name.
        if rest.rsplit_once('@').is_some_and(|(user, _)| user.contains(['@', '/', '?'])) {
            return Err(
                "write `@` as %40, and in a user or password also `/` as %2F and `?` as %3F".to_owned()
            );
        }
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut tls, mut has_pooler, mut kept) = (Tls::default(), false, Vec::new());
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (key, value) = parameter.split_once('=').ok_or("a parameter has no `=`")?;
            let value = percent_decode_str(value).decode_utf8_lossy().into_owned();
            match key {
                "sslmode" => tls.mode = Some(value.parse()?),
                "sslrootcert" => tls.roots = Some(value),
                "sslcert" => tls.certificate = Some(value),
                "sslkey" => tls.key = Some(value),
                "pgbouncer" => has_pooler = value.parse().map_err(|_| "pgbouncer must be true or false")?,
                _ => kept.push(parameter),
            }
        }
        let mut config: Config =
            format!("{base}?{}", kept.join("&")).parse().map_err(|error| explain(&error))?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err("it names no host".to_owned());
        }
        config.ssl_mode(tls.driver_mode());
        if config.get_application_name().is_none() {
            config.application_name("outlast");
        }
        config.connect_timeout(config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT));
        config.tcp_user_timeout(config.get_tcp_user_timeout().copied().unwrap_or(SILENCE));
        config.keepalives_idle(config.get_keepalives_idle().min(SILENCE));
        Ok(Self { config, tls, has_pooler })
    }

    /// The hosts and ports, for errors.
    pub(crate) fn place(&self) -> String {
        let mut hosts: Vec<String> = self.config.get_hosts().iter().map(host_name).collect();
        if hosts.is_empty() {
            hosts.extend(self.config.get_hostaddrs().iter().map(ToString::to_string));
        }
        let ports = self.config.get_ports().iter().cycle().chain([&5432].into_iter().cycle());
        hosts.iter().zip(ports).map(|(host, port)| format!("{host}:{port}")).collect::<Vec<_>>().join(",")
    }
}

fn host_name(host: &Host) -> String {
    match host {
        Host::Tcp(name) => name.clone(),
        #[cfg(unix)]
        Host::Unix(folder) => folder.display().to_string(),
    }
}
