//! What `outlast serve` adds to the HTTP API: metrics, traces and TLS.

use std::{fs, net::SocketAddr};

use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTraceServiceRequest, ExportTraceServiceResponse,
        trace_service_server::{TraceService, TraceServiceServer},
    },
    trace::v1::ResourceSpans,
};
use reqwest::{Certificate, Client};
use tempfile::{TempDir, tempdir};
use tokio::{sync::mpsc, task::spawn_blocking};
use tonic::{
    Request, Response, Status,
    transport::{Identity, Server, ServerTlsConfig, server::TcpIncoming},
};

use crate::{
    run::{Run, get, serve},
    tls::openssl,
};

const TRACE: u128 = 0x0af7_6519_16cd_43dd_8448_eb21_1c80_319c;

struct Collector(mpsc::UnboundedSender<ResourceSpans>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        for spans in request.into_inner().resource_spans {
            self.0.send(spans).unwrap();
        }
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

fn collector(mut server: Server) -> (SocketAddr, mpsc::UnboundedReceiver<ResourceSpans>) {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let (address, (sender, spans)) = (incoming.local_addr().unwrap(), mpsc::unbounded_channel());
    tokio::spawn(
        server.add_service(TraceServiceServer::new(Collector(sender))).serve_with_incoming(incoming),
    );
    (address, spans)
}

/// A folder with `own.crt` and `own.key`, for 127.0.0.1, and their contents.
fn identity() -> (TempDir, Vec<u8>, Vec<u8>) {
    let folder = tempdir().unwrap();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=own";
    let uses = "-addext basicConstraints=critical,CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    openssl(&folder, &format!("{request} {uses} -out own.crt -keyout own.key"));
    let [certificate, key] = ["own.crt", "own.key"].map(|name| fs::read(folder.path().join(name)).unwrap());
    (folder, certificate, key)
}

fn client(trusted: Option<Certificate>) -> Client {
    #[allow(deprecated, reason = "it is deprecated only for lacking post-quantum key exchange")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    Client::builder().no_proxy().tls_certs_only(trusted).build().unwrap()
}

async fn start_and_terminate(client: Client, origin: String) {
    let start = client.post(format!("{origin}/api/v1/instances")).body(r#"{"name": "order", "id": "a"}"#);
    let started = start.header("traceparent", format!("00-{TRACE:032x}-b7ad6b7169203331-01")).send().await;
    assert_eq!(started.unwrap().status(), 202);
    let terminated = client.post(format!("{origin}/api/v1/instances/a/terminate")).send().await;
    assert_eq!(terminated.unwrap().status(), 204);
}

/// Gives the log of a server that has ended one instance and has then been stopped.
async fn one_instance(mut run: Run) -> String {
    start_and_terminate(client(None), format!("http://{}", run.listening().1)).await;
    run.signal("TERM");
    let (status, log) = spawn_blocking(move || run.ended()).await.unwrap();
    assert!(status.success(), "{log}");
    log
}

#[tokio::test]
async fn metrics_count_the_engines_work_and_the_requests() {
    let folder = tempdir().unwrap();
    let mut run = Run::of(&mut serve(&folder, &[]));
    let (_, http) = run.listening();
    start_and_terminate(client(None), format!("http://{http}")).await;
    let metrics = get(http, "/metrics");
    for line in [
        "# HELP outlast_starts_total Instances started",
        r#"outlast_starts_total{orchestration="order"} 1"#,
        "# TYPE outlast_http_request_seconds histogram",
        r#"outlast_http_request_seconds_count{operation="start",status="202"} 1"#,
    ] {
        assert!(metrics.lines().any(|own| own == line), "{line} is not in {metrics}");
    }
}

#[tokio::test]
async fn an_instances_span_reaches_the_collector_in_the_callers_trace() {
    let (folder, (address, mut received)) = (tempdir().unwrap(), collector(Server::builder()));
    let flags = ["--otlp", &format!("http://{address}"), "--log", "error"];
    let log = one_instance(Run::of(&mut serve(&folder, &flags))).await;
    let sent = received.try_recv().expect(&log);
    let span = &sent.scope_spans[0].spans[0];
    assert_eq!((span.name.as_str(), &span.trace_id[..]), ("orchestration order", &TRACE.to_be_bytes()[..]));
    assert!(format!("{:?}", sent.resource).contains(r#""outlast""#), "{:?}", sent.resource);
}

#[tokio::test]
async fn the_usual_variables_name_a_collector_behind_tls_and_the_service() {
    let (folder, certificate, key) = identity();
    let tls = ServerTlsConfig::new().identity(Identity::from_pem(certificate, key));
    let (address, mut received) = collector(Server::builder().tls_config(tls).unwrap());
    let mut command = serve(&folder, &[]);
    command.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("https://{address}"));
    command.envs([("OTEL_SERVICE_NAME", "shop"), ("SSL_CERT_FILE", "own.crt")]);
    let log = one_instance(Run::of(&mut command)).await;
    let resource = received.try_recv().expect(&log).resource;
    assert!(format!("{resource:?}").contains(r#""shop""#), "{resource:?}");
}

#[tokio::test]
async fn a_collector_that_refuses_is_logged_and_a_bad_url_is_named() {
    let (folder, incoming) = (tempdir().unwrap(), TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap());
    let url = format!("http://{}", incoming.local_addr().unwrap());
    tokio::spawn(Server::builder().add_routes(Default::default()).serve_with_incoming(incoming));
    let log = one_instance(Run::of(&mut serve(&folder, &["--otlp", &url]))).await;
    assert!(log.contains("cannot send spans"), "{log}");

    let said = Run::of(&mut serve(&folder, &["--otlp", "127.0.0.1"])).refusal();
    assert!(said.contains("the OTLP collector must be a URL"), "{said}");
}

#[tokio::test]
async fn with_a_certificate_only_health_checks_answer_in_the_clear() {
    let (folder, certificate, _) = identity();
    let mut run = Run::of(&mut serve(&folder, &["--tls-cert", "own.crt", "--tls-key", "own.key"]));
    let (_, http) = run.listening();
    let _silent = std::net::TcpStream::connect(http).unwrap();
    start_and_terminate(client(Certificate::from_pem(&certificate).ok()), format!("https://{http}")).await;
    assert_eq!(get(http, "/readyz"), "ready\n");
    assert!(get(http, "/api/v1/instances/a").contains("this port serves HTTPS"));
}
