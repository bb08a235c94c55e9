//! The store's files: the journal, the watermark, and the table, which is a redb database.

use std::cell::{Cell, RefCell};
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use amo_proto::durable::{BLOCK, Changes, Disk, Key, StoreError};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use rustix::process::{Resource, getrlimit};

const JOURNAL_SIZE: usize = 4 << 20;
const CACHE_SIZE: usize = 4 << 20;
/// The most bytes of disk that the table takes for each byte of a value.
const SPACE_AMPLIFICATION: u64 = 3;
/// The bytes of disk that are set aside for the table besides its values.
const RESERVED_BYTES: u64 = 1 << 20;
/// The table is compacted when it wastes this many bytes, unless it holds more than
/// `MAX_COMPACTED_BYTES`.
const MAX_WASTED_BYTES: u64 = 4 << 20;
const MAX_COMPACTED_BYTES: u64 = 16 << 20;

type TableKey = (u8, u64, u64);
const TABLE: TableDefinition<'_, TableKey, &[u8]> = TableDefinition::new("entries");

thread_local! {
    static IS_CATCHING_PANICS: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is inside a call to redb, whose panics are caught and reported as damage.
pub fn is_catching_panics() -> bool {
    IS_CATCHING_PANICS.get()
}

/// Runs a call to redb, which trusts its pages and may panic at a damaged one.
fn catch_redb<T>(body: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, StoreError> {
    IS_CATCHING_PANICS.set(true);
    let result = catch_unwind(AssertUnwindSafe(body));
    IS_CATCHING_PANICS.set(false);
    match result {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::Io(error))) => Err(file_error("table", &error)),
        Ok(Err(error @ (redb::Error::PreviousIo | redb::Error::DatabaseAlreadyOpen))) => {
            Err(StoreError::Io(error.to_string()))
        }
        Ok(Err(error)) => Err(StoreError::Damaged(format!("its table says: {error}"))),
        Err(_) => Err(StoreError::Damaged("its table has a page that makes no sense".into())),
    }
}

fn file_error(file: &str, error: &io::Error) -> StoreError {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    match error.kind() {
        NotFound => StoreError::Damaged(format!("its {file} is missing")),
        InvalidData | UnexpectedEof => {
            StoreError::Damaged(format!("its {file} is cut short, or is another kind of file"))
        }
        _ => StoreError::Io(format!("its {file} failed: {error}")),
    }
}

fn table_keys(keys: &RangeInclusive<Key>) -> RangeInclusive<TableKey> {
    table_key(*keys.start())..=table_key(*keys.end())
}

fn table_key(Key { kind, stream, last }: Key) -> TableKey {
    (kind, stream, last)
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_SIZE);
    builder
}

/// Owns the files of the store. The protocol's `Store` uses it as its [`Disk`], and the worker has
/// it compact the table.
pub(crate) struct Files {
    path: PathBuf,
    /// `None` until the store has been created.
    journal: Option<File>,
    /// `None` until the watermark is first written, and after a write has failed.
    watermark: Option<File>,
    has_watermark_failed: bool,
    /// The table is closed after a failure, and opened again when it is needed.
    table: RefCell<Option<Database>>,
    /// The table's size after it was last compacted, up to `MAX_WASTED_BYTES`.
    compacted_size: u64,
}

impl Files {
    pub(crate) fn open(path: PathBuf) -> Result<Self, StoreError> {
        let mut this = Self {
            path,
            journal: None,
            watermark: None,
            has_watermark_failed: false,
            table: RefCell::new(None),
            compacted_size: 0,
        };
        if this.path.try_exists().map_err(|error| file_error("directory", &error))? {
            // redb locks the table, which keeps this daemon out while the last one is still ending.
            this.with_table(|_| Ok(()))?;
            this.open_journal()?;
        }
        Ok(this)
    }

    /// Syncs the directory first, since the last daemon may have ended between renaming the store
    /// into place and syncing that.
    fn open_journal(&mut self) -> Result<(), StoreError> {
        let parent = File::open(self.path.parent().unwrap_or(&self.path));
        parent.and_then(|it| it.sync_all()).map_err(|error| file_error("directory", &error))?;
        let journal = File::options().read(true).write(true).open(self.path.join("journal"));
        self.journal = Some(journal.map_err(|error| file_error("journal", &error))?);
        Ok(())
    }

    fn with_table<T>(
        &self,
        body: impl FnOnce(&mut Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let mut slot = self.table.borrow_mut();
        let result = catch_redb(|| {
            let table = match &mut *slot {
                Some(table) => table,
                none => none.insert(builder().open(self.path.join("table"))?),
            };
            body(table)
        });
        match &result {
            // Closing a damaged table would write to it.
            Err(StoreError::Damaged(_)) => std::mem::forget(slot.take()),
            Err(_) => close(slot.take()),
            Ok(_) => {}
        }
        result
    }

    /// Creates the store under another name and renames it, so that a store is never half made.
    fn create(&mut self, changes: Changes<'_>) -> Result<(), StoreError> {
        let new_path = self.path.with_extension("new");
        let made = catch_redb(|| {
            let _ = fs::remove_dir_all(&new_path);
            DirBuilder::new().mode(0o700).create(&new_path)?;
            fill_journal(&new_path.join("journal"))?;
            apply(&builder().create(new_path.join("table"))?, &[], changes)?;
            File::open(&new_path)?.sync_all()?;
            Ok(fs::rename(&new_path, &self.path)?)
        });
        made.inspect_err(|_| _ = fs::remove_dir_all(&new_path))
    }

    fn try_write_watermark(&mut self, bytes: &[u8]) -> io::Result<()> {
        let open = || {
            File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(self.path.join("watermark"))
        };
        let file = self.watermark.take().map_or_else(open, Ok)?;
        file.write_all_at(bytes, 0)?;
        self.watermark = Some(file);
        Ok(())
    }

    fn table_size(&self) -> u64 {
        fs::metadata(self.path.join("table")).map_or(0, |it| it.blocks() * 512)
    }

    /// Whether much of the table is free, and little would have to move.
    pub(crate) fn needs_compaction(&self, held: u64) -> bool {
        held <= MAX_COMPACTED_BYTES
            && self.table_size()
                > self.compacted_size.max(SPACE_AMPLIFICATION * held) + MAX_WASTED_BYTES
    }

    /// Gives the table's free pages back to the file system.
    pub(crate) fn compact(&mut self) -> Result<(), StoreError> {
        let result = self.with_table(|table| Ok(table.compact().map(drop)?));
        self.compacted_size = self.table_size().min(MAX_WASTED_BYTES);
        result
    }
}

fn close(table: Option<Database>) {
    let _ = catch_redb(|| {
        drop(table);
        Ok(())
    });
}

/// Writes every block of a new journal, so that a commit changes none of the file system's
/// metadata.
fn fill_journal(path: &Path) -> io::Result<()> {
    let file = File::create(path)?;
    // Larger writes would make larger pages in the cache, which take longer to sync.
    (0..JOURNAL_SIZE)
        .step_by(BLOCK)
        .try_for_each(|at| file.write_all_at(&[0; BLOCK], at as u64))?;
    file.sync_all()
}

fn apply(
    database: &Database,
    purged: &[RangeInclusive<Key>],
    changes: Changes<'_>,
) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Without this, opening the table after a crash would read all of it.
    transaction.set_quick_repair(true);
    let mut table = transaction.open_table(TABLE)?;
    for keys in purged {
        loop {
            let first =
                table.range(table_keys(keys))?.next().transpose()?.map(|(key, _)| key.value());
            let Some(key) = first else { break };
            table.remove(key)?;
        }
    }
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(table_key(key), &*value)?,
            None => table.remove(table_key(key))?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

impl Disk for Files {
    fn journal_size(&self) -> usize {
        JOURNAL_SIZE
    }

    fn read_journal(&self) -> Result<Option<Vec<u8>>, StoreError> {
        let read = |file: &File| {
            let mut bytes = vec![0; JOURNAL_SIZE];
            file.read_exact_at(&mut bytes, 0).map(|()| bytes)
        };
        self.journal.as_ref().map(read).transpose().map_err(|error| file_error("journal", &error))
    }

    fn write_journal(&mut self, offset: usize, bytes: &[u8]) -> Result<(), StoreError> {
        let file = self.journal.as_ref().expect("the first commit is a checkpoint");
        let written = file.write_all_at(bytes, offset as u64).and_then(|()| file.sync_data());
        written.map_err(|error| file_error("journal", &error))
    }

    fn read_watermark(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let file = File::open(self.path.join("watermark"));
        if let Err(error) = file.and_then(|file| file.take(BLOCK as u64).read_to_end(&mut bytes)) {
            tracing::info!(%error, store = ?self.path, "the store has no watermark, so the end of its journal is taken on trust");
        }
        bytes
    }

    fn write_watermark(&mut self, bytes: &[u8]) {
        let written = self.try_write_watermark(bytes);
        let had_failed = std::mem::replace(&mut self.has_watermark_failed, written.is_err());
        if let (Err(error), false) = (written, had_failed) {
            tracing::warn!(%error, store = ?self.path, "cannot write the store's watermark, so damage to new commits may go unnoticed");
        }
    }

    fn seek(&self, keys: RangeInclusive<Key>) -> Result<Option<(Key, Vec<u8>)>, StoreError> {
        if self.journal.is_none() {
            return Ok(None);
        }
        self.with_table(|database| {
            let first = database.begin_read()?.open_table(TABLE)?.range(table_keys(&keys))?.next();
            Ok(first.transpose()?.map(|(key, value)| {
                let (kind, stream, last) = key.value();
                (Key { kind, stream, last }, value.value().to_vec())
            }))
        })
    }

    fn checkpoint(
        &mut self,
        purged: &[RangeInclusive<Key>],
        changes: Changes<'_>,
    ) -> Result<(), StoreError> {
        match self.journal.is_some() || self.path.exists() {
            true => self.with_table(|database| apply(database, purged, changes))?,
            false => self.create(changes)?,
        }
        if self.journal.is_none() { self.open_journal() } else { Ok(()) }
    }

    fn room(&self, held: u64) -> u64 {
        let system = rustix::fs::statvfs(self.path.parent().unwrap_or(&self.path));
        let free = system.map_or(u64::MAX, |it| it.f_bavail.saturating_mul(it.f_frsize));
        let (used, journal) = (held.saturating_mul(SPACE_AMPLIFICATION), self.journal.is_none());
        let reusable = if free < 1 << 30 { self.table_size().saturating_sub(used) } else { 0 };
        // The table's file grows by doubling.
        let allowed =
            getrlimit(Resource::Fsize).current.map_or(u64::MAX, |it| (it / 2).saturating_sub(used));
        let needed = RESERVED_BYTES + u64::from(journal) * JOURNAL_SIZE as u64;
        (free.saturating_add(reusable)).min(allowed).saturating_sub(needed) / SPACE_AMPLIFICATION
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        close(self.table.take());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A repair reads the whole table, which would make start-up as slow as the backlog is long.
    #[test]
    fn the_table_needs_no_repair_after_a_kill() {
        let root = tempfile::tempdir().unwrap();
        let (path, copy) = (root.path().join("streams"), root.path().join("copy"));
        let needs_repair = || {
            fs::copy(path.join("table"), &copy).unwrap();
            let opened = builder().set_repair_callback(|repair| repair.abort()).open(&copy);
            opened.is_err_and(|error| matches!(error, redb::DatabaseError::RepairAborted))
        };
        let checkpoint = |files: &mut Files, value: Option<Vec<u8>>| {
            let keys = (0..20).map(|last| Key { kind: 3, stream: 1, last });
            files.checkpoint(&[], &mut keys.map(|key| (key, value.clone()))).unwrap();
        };
        let mut files = Files::open(path.clone()).unwrap();
        for value in [Some(vec![1; 9000]), Some(vec![2; 60_000]), None] {
            checkpoint(&mut files, value);
            assert!(!needs_repair());
        }

        // This is why the worker follows a compaction with a checkpoint.
        files.compact().unwrap();
        assert!(needs_repair());
        checkpoint(&mut files, None);
        assert!(!needs_repair());
    }
}
