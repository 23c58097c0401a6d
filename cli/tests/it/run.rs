//! One run of `outlast serve`, in a folder of its own.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

const ANY_PORT: &str = "127.0.0.1:0";

/// Dropping it kills the process.
pub(crate) struct Run(Child);

/// The command, with free ports unless flags say otherwise, and with no setting from the tester's environment.
pub(crate) fn serve(folder: impl AsRef<Path>, flags: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_outlast"));
    command.env_clear().envs([("OUTLAST_GRPC", ANY_PORT), ("OUTLAST_HTTP", ANY_PORT)]);
    command.env("AWS_EC2_METADATA_DISABLED", "true").current_dir(folder).arg("serve").args(flags);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    /// Waits for the addresses of gRPC and of HTTP.
    pub(crate) fn listening(&mut self) -> (SocketAddr, SocketAddr) {
        let line = self.first_line();
        let addresses = line.strip_prefix("listening: grpc ").and_then(|rest| rest.split_once(", http "));
        let Some((grpc, http)) = addresses else { panic!("it printed {line:?} and {:?}", self.ended()) };
        (grpc.parse().unwrap(), http.trim_end().parse().unwrap())
    }

    /// What it says as it fails, without having listened.
    pub(crate) fn refusal(mut self) -> String {
        assert_eq!(self.first_line(), "");
        let (status, said) = self.ended();
        assert!(matches!(status.code(), Some(1 | 2)) && said.contains("error: "), "{status}: {said}");
        said
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Waits for its status and its log.
    pub(crate) fn ended(&mut self) -> (ExitStatus, String) {
        let mut said = String::new();
        self.0.stderr.take().unwrap().read_to_string(&mut said).unwrap();
        (self.0.wait().unwrap(), said)
    }

    fn first_line(&mut self) -> String {
        let mut line = String::new();
        BufReader::new(self.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
        line
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// The body of the reply to a GET.
pub(crate) fn get(address: SocketAddr, path: &str) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    socket.read_to_string(&mut reply).unwrap();
    reply.split_once("\r\n\r\n").unwrap().1.to_owned()
}
