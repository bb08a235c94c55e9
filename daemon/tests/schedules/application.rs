//! The program under test: threads and tasks that share the library's handles.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use amo::{Error, Incoming, Listener, Options, Pending, Sender, Stream};
use tokio::runtime::Runtime;

use crate::faults::Host;
use crate::history::{History, Message};
use crate::threads::{Worker, this_thread};
use crate::workload::Step;

const CALLERS: u64 = 3;
/// A few of these fill a ring, and two of a stream's fill its quota.
const PLAIN_BYTES: usize = 700;
const STREAM_BYTES: usize = 3000;
const PIPELINE: usize = 4;

/// A thread that sends. Its plain messages and its stream's have an order each.
struct Caller {
    history: Arc<History>,
    id: u64,
    sender: Sender,
    stream: Option<Arc<Stream>>,
    pending: Vec<(Message, Pending)>,
    stored: Vec<(Message, u64)>,
    /// Where it means to go on, having been refused. It reads this at once, and acts on it later.
    resume_at: Option<u64>,
}

impl Caller {
    fn call(&mut self) {
        let message = self.history.submit(self.id, PLAIN_BYTES);
        self.history.call_ended(&message, self.sender.call(&message.bytes));
    }

    fn pipeline(&mut self) {
        for _ in 0..PIPELINE {
            let message = self.history.submit(self.id, PLAIN_BYTES);
            let pending = self.sender.start_send(&message.bytes);
            self.pending.push((message, pending));
        }
    }

    /// Gives `write` a new message. Returns what that gives, unless the stream is full.
    fn write<T>(
        &mut self,
        write: impl Fn(&Stream, &[u8]) -> Result<T, Error>,
    ) -> Option<(Message, T)> {
        let stream = self.stream.as_ref().unwrap();
        self.resume_at.take().inspect(|&sequence| stream.resume_at(sequence).unwrap());
        let message = self.history.submit(CALLERS + self.id, STREAM_BYTES);
        match write(stream, &message.bytes) {
            Err(Error::Full(_)) => {
                self.history.refused(&message);
                self.resume_at = Some(stream.last_stored() + 1);
                None
            }
            result => Some((message, result.unwrap())),
        }
    }

    fn stream_send(&mut self) {
        let stored = self.write(|stream, bytes| stream.send(bytes));
        self.stored.extend(stored);
    }

    fn stream_start(&mut self) {
        let stored = self.write(|stream, bytes| {
            let sequence = stream.start_send(bytes)?;
            stream.wait_stored(sequence).map(|()| sequence)
        });
        self.stored.extend(stored);
    }

    fn stream_call(&mut self) {
        // Its own `forget` would take these.
        self.collect_stored();
        if let Some((message, (sequence, outcome))) = self.write(|stream, bytes| stream.call(bytes))
        {
            self.history.call_ended(&message, outcome);
            self.stream.as_ref().unwrap().forget(sequence);
        }
    }

    fn collect_stored(&mut self) {
        for (message, sequence) in self.stored.drain(..) {
            self.history
                .send_ended(&message, self.stream.as_ref().unwrap().outcome(sequence).unwrap());
        }
    }

    fn collect(&mut self) {
        self.pending
            .drain(..)
            .for_each(|(message, it)| self.history.send_ended(&message, it.wait()));
        self.collect_stored();
    }
}

/// Tasks on a runtime with one thread.
struct Tasks {
    runtime: Runtime,
    thread_id: i32,
    sender: amo::tokio::Sender,
    stream: Option<Arc<amo::tokio::Stream>>,
    spawned: Vec<tokio::task::JoinHandle<()>>,
    /// The runtime is blocked for as long as this lasts.
    block: Option<mpsc::Sender<()>>,
}

impl Tasks {
    fn start(options: &Options, address: &str, has_stream: bool) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_io()
            .build()
            .unwrap();
        let thread_id = runtime.block_on(runtime.spawn(async { this_thread() })).unwrap();
        let sender = runtime
            .block_on(amo::tokio::Client::connect(options))
            .unwrap()
            .sender(address)
            .unwrap();
        let open =
            || runtime.block_on(amo::tokio::Stream::open(options, "tasks", address)).unwrap();
        let stream = has_stream.then(open).map(Arc::new);
        Self { runtime, thread_id, sender, stream, spawned: Vec::new(), block: None }
    }

    /// Tasks have no common order, so each is a sender of its own.
    fn next_id(&self) -> u64 {
        2 * CALLERS + self.spawned.len() as u64
    }

    fn call(&mut self, history: Arc<History>) {
        let (id, sender) = (self.next_id(), self.sender.clone());
        self.spawned.push(self.runtime.spawn(async move {
            let message = history.submit(id, PLAIN_BYTES);
            history.call_ended(&message, sender.call(&message.bytes).await);
        }));
    }

    fn stream_call(&mut self, history: Arc<History>) {
        let (id, stream) = (self.next_id(), self.stream.clone().unwrap());
        self.spawned.push(self.runtime.spawn(async move {
            let message = history.submit(id, STREAM_BYTES);
            match stream.call(&message.bytes).await {
                Err(Error::Full(_)) => {
                    history.refused(&message);
                    stream.resume_at(stream.last_stored() + 1).unwrap();
                }
                result => {
                    let (sequence, outcome) = result.unwrap();
                    history.call_ended(&message, outcome);
                    stream.forget(sequence);
                }
            }
        }));
    }

    fn block(&mut self) {
        if self.block.is_none() {
            let (block, freed) = mpsc::channel::<()>();
            self.block = Some(block);
            self.runtime.spawn(async move { _ = freed.recv() });
        }
    }
}

/// The messages that have been taken and not settled.
type Unsettled = Arc<Mutex<VecDeque<Incoming>>>;

/// The listener's thread. An empty message only wakes it, and is in no history.
struct Receiver {
    history: Arc<History>,
    listener: Listener,
    unsettled: Unsettled,
    permits: mpsc::Receiver<()>,
}

impl Receiver {
    fn take(&mut self) {
        match self.listener.recv() {
            Err(Error::Denied(_)) => {}
            Ok(message) if message.is_empty() => message.ack(),
            message => {
                let message = message.unwrap();
                self.history.seen(&message);
                self.unsettled.lock().unwrap().push_back(message);
            }
        }
    }

    fn batch(&mut self) {
        let result = self.listener.recv_batch(usize::MAX, |bytes, reply| {
            if !bytes.is_empty() {
                self.history.seen(bytes);
                let _ = self.permits.recv();
                reply.extend(self.history.settle(bytes));
            }
        });
        assert!(matches!(result, Ok(_) | Err(Error::Denied(_))), "{result:?}");
    }
}

/// Returns whether there was a message to settle.
fn settle(history: &History, unsettled: &Unsettled) -> bool {
    let oldest = unsettled.lock().unwrap().pop_front().map(Incoming::into_parts);
    oldest.map(|(bytes, receipt)| receipt.reply(history.settle(&bytes))).is_some()
}

pub(crate) struct Application {
    history: Arc<History>,
    options: Options,
    address: String,
    streams: Vec<&'static str>,
    callers: Vec<Worker<Caller>>,
    tasks: Tasks,
    receiver: Worker<Receiver>,
    settler: Worker<(Arc<History>, Unsettled)>,
    permits: mpsc::Sender<()>,
}

impl Application {
    /// Makes the handles that `steps` need.
    pub(crate) fn start(host: &mut Host, steps: &[Step]) -> Self {
        let (options, service, history) =
            (host.options(), host.new_service(), Arc::new(History::new()));
        let (address, unsettled, (permits, permitted)) =
            (format!("/{service}"), Unsettled::default(), mpsc::channel());
        let receiver = Worker::spawn(Receiver {
            history: history.clone(),
            listener: options.listen(&service).unwrap(),
            unsettled: unsettled.clone(),
            permits: permitted,
        });
        let uses_stream = |step: &Step| {
            matches!(step, Step::StreamSend(_) | Step::StreamStart(_) | Step::StreamCall(_))
        };
        let stream = steps
            .iter()
            .any(uses_stream)
            .then(|| Arc::new(options.stream("threads", &address).unwrap()));
        let tasks = Tasks::start(&options, &address, steps.contains(&Step::SpawnStreamCall));
        let streams = [stream.as_ref().map(|_| "threads"), tasks.stream.as_ref().map(|_| "tasks")];
        let client = options.connect().unwrap();
        let caller = |id| Caller {
            history: history.clone(),
            id,
            sender: client.sender(&address).unwrap(),
            stream: stream.clone(),
            pending: Vec::new(),
            stored: Vec::new(),
            resume_at: None,
        };
        Self {
            callers: (0..CALLERS).map(caller).map(Worker::spawn).collect(),
            settler: Worker::spawn((history.clone(), unsettled)),
            streams: streams.into_iter().flatten().collect(),
            history,
            options,
            address,
            tasks,
            receiver,
            permits,
        }
    }

    pub(crate) fn history(&self) -> &History {
        &self.history
    }

    pub(crate) fn thread_ids(&self) -> Vec<i32> {
        let others = [self.tasks.thread_id, self.receiver.thread_id(), self.settler.thread_id()];
        self.callers.iter().map(Worker::thread_id).chain(others).collect()
    }

    pub(crate) fn perform(&mut self, step: Step) {
        match step {
            Step::Call(caller) => self.callers[caller].run(Caller::call),
            Step::Pipeline(caller) => self.callers[caller].run(Caller::pipeline),
            Step::StreamSend(caller) => self.callers[caller].run(Caller::stream_send),
            Step::StreamStart(caller) => self.callers[caller].run(Caller::stream_start),
            Step::StreamCall(caller) => self.callers[caller].run(Caller::stream_call),
            Step::SpawnCall => self.tasks.call(self.history.clone()),
            Step::SpawnStreamCall => self.tasks.stream_call(self.history.clone()),
            Step::BlockRuntime => self.tasks.block(),
            Step::FreeRuntime => self.tasks.block = None,
            Step::Take => self.receiver.run(Receiver::take),
            Step::Settle => self.settler.run(|(history, unsettled)| _ = settle(history, unsettled)),
            Step::Batch => self.receiver.run(Receiver::batch),
            Step::Permit => _ = self.permits.send(()),
        }
    }

    /// Serves all that is left, waits for every outcome, and returns what went wrong. It starts no
    /// new message through the handles under test, since that could end a hang.
    pub(crate) fn finish(self, timeout: Duration) -> Vec<String> {
        let Self { history, options, address, streams, callers, tasks, receiver, settler, permits } =
            self;
        let (deadline, is_over) = (Instant::now() + timeout, Arc::new(AtomicBool::new(false)));
        drop(permits);
        let (receiver_ends, settler_ends) = (is_over.clone(), is_over.clone());
        let servers = [
            receiver.finish(move |receiver| {
                while !receiver_ends.load(Relaxed) {
                    receiver.batch();
                }
            }),
            settler.finish(move |(history, unsettled)| {
                while settle(history, unsettled) || !settler_ends.load(Relaxed) {
                    std::thread::sleep(Duration::from_micros(200));
                }
            }),
        ];
        let callers: Vec<_> = callers.into_iter().map(|it| it.finish(Caller::collect)).collect();
        let have_ended = |threads: &[JoinHandle<()>]| threads.iter().all(JoinHandle::is_finished);
        let mut has_ended = until(deadline, || {
            have_ended(&callers) && tasks.spawned.iter().all(|it| it.is_finished())
        });
        is_over.store(true, Relaxed);
        let waker = options.connect().unwrap().sender(&address).unwrap();
        has_ended &= until(deadline, || {
            drop(waker.try_send(""));
            have_ended(&servers)
        });
        let mut problems = history.violations();
        if !has_ended {
            std::mem::forget(tasks);
            problems.push("a thread or a task hangs".into());
            return problems;
        }
        let panics = callers.into_iter().chain(servers).filter_map(|it| it.join().err()).count()
            + tasks.spawned.into_iter().filter_map(|it| tasks.runtime.block_on(it).err()).count();
        problems.extend((panics > 0).then(|| "a thread or a task has panicked".into()));
        streams.into_iter().for_each(|name| options.drop_stream(name).unwrap());
        problems
    }
}

fn until(deadline: Instant, mut holds: impl FnMut() -> bool) -> bool {
    while !holds() {
        if Instant::now() >= deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    true
}
