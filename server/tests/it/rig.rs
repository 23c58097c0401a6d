//! A sidecar on a store of its own, and a caller.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use outlast_client::{Client, Instance, Status};
use outlast_server::{Listen, Sidecar, SidecarBuilder, proto::*};
use outlast_sqlite::Sqlite;
use prost::Message;
use tempfile::TempDir;
use tokio::{sync::oneshot, task::JoinHandle, time::timeout};
use tonic::{Request, Streaming, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

/// Far shorter than the sidecars' lease, so that no test passes by waiting for one to expire.
const PATIENCE: Duration = Duration::from_secs(60);
const LEASE: Duration = Duration::from_secs(600);

pub(crate) struct Rig {
    pub(crate) store: Sqlite,
    pub(crate) client: Client,
    pub(crate) caller: Caller,
    pub(crate) address: SocketAddr,
    pub(crate) http: SocketAddr,
    pub(crate) serving: JoinHandle<()>,
    pub(crate) stop: Option<oneshot::Sender<()>>,
    folder: Arc<TempDir>,
}

#[derive(Clone)]
pub(crate) struct Caller {
    channel: Channel,
    headers: Vec<(&'static str, &'static str)>,
}

impl Rig {
    pub(crate) async fn new() -> Self {
        Self::with(|sidecar| sidecar).await
    }

    pub(crate) async fn with(set_up: impl FnOnce(SidecarBuilder) -> SidecarBuilder) -> Self {
        Self::on(Arc::new(TempDir::new().unwrap()), set_up).await
    }

    /// Another sidecar, with connections of its own to the same store.
    pub(crate) async fn twin(&self) -> Self {
        Self::on(self.folder.clone(), |sidecar| sidecar).await
    }

    async fn on(folder: Arc<TempDir>, set_up: impl FnOnce(SidecarBuilder) -> SidecarBuilder) -> Self {
        let store = Sqlite::open(folder.path().join("hub.db")).await.unwrap();
        let sidecar = set_up(Sidecar::builder(store.clone()).lease(LEASE)).start().unwrap();
        let any = "127.0.0.1:0".parse().unwrap();
        let listening = sidecar.listen(Listen::grpc(any).http(any)).await.unwrap();
        let (address, http) = (listening.grpc_address(), listening.http_address().unwrap());
        let (stop, stopped) = oneshot::channel();
        let serving = tokio::spawn(async { listening.serve(async { drop(stopped.await) }).await.unwrap() });
        let (client, caller) = (Client::new(store.clone()), Caller::of(address).await);
        Self { store, client, caller, address, http, serving, stop: Some(stop), folder }
    }

    pub(crate) async fn start(&self, id: &str, name: &str) {
        self.caller.call::<InstanceIdResponse>("StartInstance", start(id, name)).await.unwrap();
    }

    pub(crate) async fn get(&self, id: &str) -> Instance {
        self.client.get(id).await.unwrap().unwrap()
    }

    pub(crate) async fn ended(&self, id: &str) -> Instance {
        soon(self.client.wait(id)).await.unwrap()
    }

    pub(crate) async fn reaches(&self, id: &str, status: Status) -> Instance {
        until(async || Some(self.get(id).await).filter(|instance| instance.status == status)).await
    }
}

impl Caller {
    pub(crate) async fn of(address: SocketAddr) -> Self {
        Self::of_sdk(address, "tests").await
    }

    pub(crate) async fn of_sdk(address: SocketAddr, agent: &str) -> Self {
        let endpoint = Channel::from_shared(format!("http://{address}")).unwrap().user_agent(agent).unwrap();
        Self { channel: endpoint.connect().await.unwrap(), headers: Vec::new() }
    }

    pub(crate) fn header(&self, name: &'static str, value: &'static str) -> Self {
        Self { headers: [&self.headers[..], &[(name, value)]].concat(), ..self.clone() }
    }

    /// A method with no slash is of the Durable Task service.
    pub(crate) async fn stream<O: Message + Default + 'static>(
        &self,
        method: &str,
        message: impl Message + 'static,
    ) -> Result<Streaming<O>, tonic::Status> {
        let path = if method.contains('/') {
            format!("/{method}")
        } else {
            format!("/TaskHubSidecarService/{method}")
        };
        let (mut grpc, mut request) =
            (Grpc::new(self.channel.clone()).max_decoding_message_size(1 << 30), Request::new(message));
        for (name, value) in &self.headers {
            request.metadata_mut().insert(*name, value.parse().unwrap());
        }
        grpc.ready().await.unwrap();
        Ok(grpc.server_streaming(request, path.parse().unwrap(), ProstCodec::default()).await?.into_inner())
    }

    pub(crate) async fn call<O: Message + Default + 'static>(
        &self,
        method: &str,
        message: impl Message + 'static,
    ) -> Result<O, tonic::Status> {
        Ok(soon(self.stream(method, message)).await?.message().await?.unwrap())
    }

    pub(crate) async fn tell(&self, method: &str, message: impl Message + 'static) {
        self.call::<()>(method, message).await.unwrap();
    }

    pub(crate) async fn refusal(&self, method: &str, message: impl Message + 'static) -> tonic::Status {
        self.call::<()>(method, message).await.unwrap_err()
    }

    pub(crate) async fn state(&self, id: &str) -> OrchestrationState {
        let request = GetInstanceRequest { instance_id: id.to_owned(), get_inputs_and_outputs: true };
        self.call::<GetInstanceResponse>("GetInstance", request).await.unwrap().orchestration_state.unwrap()
    }

    pub(crate) async fn raise(&self, id: &str, name: &str) {
        self.tell(
            "RaiseEvent",
            RaiseEventRequest { instance_id: id.to_owned(), name: name.to_owned(), input: None },
        )
        .await;
    }
}

pub(crate) fn start(id: &str, name: &str) -> CreateInstanceRequest {
    CreateInstanceRequest { instance_id: id.to_owned(), name: name.to_owned(), ..Default::default() }
}

pub(crate) fn naming(id: &str) -> InstanceRequest {
    InstanceRequest { instance_id: id.to_owned() }
}

pub(crate) async fn soon<T>(future: impl IntoFuture<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("it did not happen in time")
}

pub(crate) async fn until<T>(mut look: impl AsyncFnMut() -> Option<T>) -> T {
    soon(async {
        loop {
            match look().await {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    })
    .await
}
