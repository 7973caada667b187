//! Notices when the configuration file changes.
//!
//! The kubelet swaps a `..data` symlink and never writes the file, so this watches the directory
//! and compares content. It polls as well, since inotify can be exhausted.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{EventKind, RecursiveMode, Watcher as _};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::{Config, Env, Error};

const POLL: Duration = Duration::from_millis(500);
/// New content must stay the same for this long, in case its writer is not done.
const SETTLE: Duration = Duration::from_millis(40);
/// How long to wait for a writer to close the file.
const SLOW_WRITER: Duration = Duration::from_secs(10);

/// A configuration file, and what it held when it was last read.
pub struct Source {
    pub path: PathBuf,
    content: Result<Vec<u8>, Error>,
    env: Env,
    signals: Arc<Signals>,
}

/// Gives a source its content from somewhere quicker than its file. The file is then ignored for
/// good, so that a stale copy can never undo an edit.
pub struct Feed(Arc<Signals>);

impl Feed {
    pub fn set(&self, content: Result<Vec<u8>, Error>) {
        *self.0.fed.lock() = Some(content);
        self.0.touched.notify_one();
    }
}

impl Source {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), content: Ok(Vec::new()), env: Env::default(), signals: Arc::default() }
    }

    pub fn feed(&self) -> Feed {
        Feed(self.signals.clone())
    }

    pub fn load(&mut self) -> Result<Config, Error> {
        self.adopt(self.read())
    }

    fn read(&self) -> Result<Vec<u8>, Error> {
        if let Some(fed) = &*self.signals.fed.lock() {
            return fed.clone();
        }
        super::read_file(&self.path)
    }

    fn adopt(&mut self, content: Result<Vec<u8>, Error>) -> Result<Config, Error> {
        self.env = Env::beside(&self.path);
        self.content = content;
        super::parse(self.content.as_ref().map_err(Error::clone)?, &self.env)
    }
}

pub struct Watcher {
    pub source: Source,
    signals: Arc<Signals>,
    _inotify: Option<notify::RecommendedWatcher>,
}

#[derive(Default)]
struct Signals {
    touched: Notify,
    fed: Mutex<Option<Result<Vec<u8>, Error>>>,
    /// The file was written and has not been closed. Half of a YAML file is often valid YAML.
    being_written: AtomicBool,
}

impl Watcher {
    pub fn new(source: Source) -> Self {
        let signals = source.signals.clone();
        let inotify = inotify(&source.path, signals.clone())
            .inspect_err(|error| tracing::warn!(%error, "cannot watch the configuration's directory; polling it"));
        Self { source, signals, _inotify: inotify.ok() }
    }

    /// Waits for other content, in the file or in a certificate that it names.
    pub async fn changed(&mut self) -> Result<Config, Error> {
        loop {
            let _ = timeout(POLL, self.signals.touched.notified()).await;
            let mut content = self.source.read();
            if content == self.source.content && !self.source.env.files_changed() {
                continue;
            }
            let noticed = Instant::now();
            loop {
                sleep(SETTLE).await;
                let earlier = std::mem::replace(&mut content, self.source.read());
                // A file that is swapped without a pause must still take effect.
                let settled = earlier == content || noticed.elapsed() > POLL;
                let open = self.signals.being_written.load(Ordering::Relaxed) && noticed.elapsed() < SLOW_WRITER;
                if settled && !open {
                    break;
                }
            }
            self.signals.being_written.store(false, Ordering::Relaxed);
            if content != self.source.content || self.source.env.files_changed() {
                return self.source.adopt(content);
            }
        }
    }
}

fn inotify(file: &Path, signals: Arc<Signals>) -> notify::Result<notify::RecommendedWatcher> {
    let file = std::path::absolute(file)?;
    let name = file.file_name().map(ToOwned::to_owned);
    let mut watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
        let Ok(event) = event else { return };
        let writing = match event.kind {
            // Only Linux says when a file is closed.
            EventKind::Modify(ModifyKind::Data(_)) => cfg!(target_os = "linux"),
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => false,
            EventKind::Access(_) => return,
            _ => false,
        };
        if event.paths.iter().any(|path| path.file_name() == name.as_deref()) {
            signals.being_written.store(writing, Ordering::Relaxed);
        }
        signals.touched.notify_one();
    })?;
    watcher.watch(file.parent().unwrap_or(&file), RecursiveMode::NonRecursive)?;
    Ok(watcher)
}
