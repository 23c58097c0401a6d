//! Counts an instance's writes: those that the engine asks of any store, and the requests to a DynamoDB emulator.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use outlast_any::AnyBackend;
use outlast_core::backend::{
    self, Backend, Chunk, Claim, Claimed, Renew, Renewal, StoreError, Written, async_trait,
};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{driver::Driver, speed::STEPS};

/// Requests by the name of their operation.
type Requests = Arc<Mutex<BTreeMap<String, u64>>>;

pub(crate) async fn writes(driver: Driver, n: u64) -> anyhow::Result<Value> {
    driver.stop_worker().await;
    let (writes, requests) = (Arc::new(AtomicUsize::new(0)), Requests::default());
    let url = tapped(&driver.url, &requests)?;
    let driver = Driver::on(Counting { store: outlast_any::open(&url).await?, writes: writes.clone() }, &url);
    driver.start_worker()?;
    // A process's first instance also enters its queues in DynamoDB's list of them.
    driver.chain("first", STEPS).await?;
    writes.store(0, Relaxed);
    requests.lock().clear();
    for i in 0..n {
        driver.chain(i, STEPS).await?;
    }
    driver.stop_worker().await;

    let mut report = json!({ "writes_each": writes.load(Relaxed) as f64 / n as f64 });
    for (operation, count) in requests.lock().iter() {
        report["requests_each"][operation] = json!(*count as f64 / n as f64);
    }
    Ok(report)
}

/// Counts each chunk, each item claimed and each lease renewed.
struct Counting {
    store: AnyBackend,
    writes: Arc<AtomicUsize>,
}

#[async_trait]
impl backend::Layer for Counting {
    fn inner(&self) -> &dyn Backend {
        &self.store
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        self.writes.fetch_add(1, Relaxed);
        self.inner().write(chunk).await
    }

    async fn claim(&self, claim: Claim) -> Result<Claimed, StoreError> {
        let claimed = self.inner().claim(claim).await?;
        self.writes.fetch_add(claimed.instances.len() + claimed.tasks.len(), Relaxed);
        Ok(claimed)
    }

    async fn renew(&self, renew: Renew) -> Result<Vec<Renewal>, StoreError> {
        self.writes.fetch_add(renew.leases.len(), Relaxed);
        self.inner().renew(renew).await
    }
}

/// If `url` names an emulator, gives a URL that leads to it through a relay which counts requests.
fn tapped(url: &str, requests: &Requests) -> io::Result<String> {
    let Some((_, rest)) = url.split_once("endpoint=http://") else { return Ok(url.to_owned()) };
    let emulator = rest.split(['&', '/']).next().unwrap_or(rest).to_owned();
    let (listener, requests) = (TcpListener::bind("127.0.0.1:0")?, requests.clone());
    let url = url.replacen(&format!("http://{emulator}"), &format!("http://{}", listener.local_addr()?), 1);
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let (emulator, requests) = (emulator.clone(), requests.clone());
            thread::spawn(move || relay(client, &emulator, &requests));
        }
    });
    Ok(url)
}

fn relay(client: TcpStream, emulator: &str, requests: &Requests) -> io::Result<()> {
    let mut server = TcpStream::connect(emulator)?;
    server.set_nodelay(true)?;
    client.set_nodelay(true)?;
    let (mut replies, mut back) = (server.try_clone()?, client.try_clone()?);
    thread::spawn(move || io::copy(&mut replies, &mut back));
    let (mut client, mut line, mut body) = (BufReader::new(client), String::new(), 0);
    while client.read_line(&mut line)? > 0 {
        server.write_all(line.as_bytes())?;
        match line.trim_end().split_once(": ") {
            Some((name, value)) if name.eq_ignore_ascii_case("x-amz-target") => {
                *requests.lock().entry(value.rsplit('.').next().unwrap_or(value).to_owned()).or_default() +=
                    1;
            }
            Some((name, value)) if name.eq_ignore_ascii_case("content-length") => {
                body = value.parse().map_err(io::Error::other)?;
            }
            _ if line == "\r\n" => {
                _ = io::copy(&mut (&mut client).take(std::mem::take(&mut body)), &mut server)?
            }
            _ => {}
        }
        line.clear();
    }
    Ok(())
}
