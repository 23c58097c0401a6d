//! A real PgBouncer in transaction mode, with fewer connections to the server than it has clients.

use outlast_conformance::servers::{Process, Server, free_port, unprivileged};
use outlast_postgres::Postgres;

use crate::samples::*;

/// Another process can take a port between its choice and its use.
const MOST_STARTS: usize = 10;

fn start(server: &Server) -> Result<(Process, String), String> {
    let (folder, port) = (server.folder(), free_port()?);
    let settings = format!(
        "[databases]\npostgres = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\n\
         default_pool_size = 3\nserver_round_robin = 1\n",
        server.port()
    );
    std::fs::write(folder.join("pgbouncer.ini"), settings).unwrap();
    let process =
        Process::spawn(unprivileged("pgbouncer", folder)?.arg("pgbouncer.ini"), &folder.join("pooler"))?;
    let process = process.until_ready(|output| output.contains("process up"))?;
    Ok((process, format!("postgres://postgres@127.0.0.1:{port}/postgres")))
}

#[tokio::test(flavor = "multi_thread")]
async fn workflows_run_through_it_whether_or_not_the_url_says_so() {
    let server = server(&[]);
    let (_pgbouncer, url) =
        (1..MOST_STARTS).fold(start(&server), |last, _| last.or_else(|_| start(&server))).unwrap();
    for url in [format!("{url}?pgbouncer=true"), url] {
        let (client, worker) = tokio::try_join!(Postgres::open(&url), Postgres::open(&url)).unwrap();
        run_workflows(&client, &worker, 50).await;
    }
}
