//! Does each step on the cluster, and checks what it reads.

use super::content::Content;
use super::workload::Step;
use anyhow::{Result, ensure};
use bidcast_client::{Bucket, Bytes, PutOptions, Version};
use futures_util::future::try_join_all;
use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};

pub struct Objects {
    bucket: Bucket,
    content: Content,
    ledger: RefCell<Ledger>,
}

#[derive(Default)]
struct Ledger {
    /// Every object below this is stored, and so are those in `ahead`.
    stored: u64,
    ahead: BTreeSet<u64>,
    /// The highest version that an update of each object was acknowledged with.
    updated: HashMap<u64, Version>,
    writes: u64,
    spare_buffers: Vec<Bytes>,
}

/// Keys sort as their numbers do, so a scan knows what it must find.
fn key(number: u64) -> String {
    format!("{number:012}")
}

impl Objects {
    pub fn new(bucket: Bucket, content: Content) -> Self {
        Self { bucket, content, ledger: RefCell::default() }
    }

    /// Every object below this is stored.
    pub fn stored(&self) -> u64 {
        self.ledger.borrow().stored
    }

    /// Returns how many objects it has read and written.
    pub async fn perform(&self, step: Step) -> Result<u64> {
        match step {
            Step::Read(number) => self.read(number).await.map(|()| 1),
            Step::Update(number) => self.update(number).await.map(|()| 1),
            Step::Insert(number) => self.insert(number).await.map(|()| 1),
            Step::Scan(first, count) => Box::pin(self.scan(first, count)).await,
            Step::Modify(number) => {
                self.read(number).await?;
                self.update(number).await.map(|()| 2)
            }
        }
    }

    async fn read(&self, number: u64) -> Result<()> {
        let floor = self.ledger.borrow().updated.get(&number).copied();
        let object = self.bucket.open(&key(number)).await?;
        ensure!(Some(object.info().version) >= floor, "object {number} came back stale");
        let bytes = object.into_bytes().await?;
        ensure!(self.content.matches(number, &bytes), "object {number} came back changed");
        Ok(())
    }

    async fn scan(&self, first: u64, count: u16) -> Result<u64> {
        let (after, end) =
            (first.checked_sub(1).map(key), self.stored().min(first + u64::from(count)));
        let listed = self.bucket.list_page("", after.as_deref(), count).await?;
        let mut keys = listed.into_iter().map(|it| it.key);
        ensure!(
            (first..end).all(|it| keys.next() == Some(key(it))),
            "a listing from object {first} has a gap"
        );
        try_join_all((first..end).map(|number| self.read(number))).await.map(|it| it.len() as u64)
    }

    async fn insert(&self, number: u64) -> Result<()> {
        self.put(number).await?;
        let Ledger { stored, ahead, .. } = &mut *self.ledger.borrow_mut();
        ahead.insert(number);
        while ahead.remove(stored) {
            *stored += 1;
        }
        Ok(())
    }

    async fn update(&self, number: u64) -> Result<()> {
        let version = self.put(number).await?;
        let mut ledger = self.ledger.borrow_mut();
        let highest = ledger.updated.entry(number).or_default();
        *highest = version.max(*highest);
        Ok(())
    }

    async fn put(&self, number: u64) -> Result<Version> {
        let bytes = {
            let mut ledger = self.ledger.borrow_mut();
            ledger.writes += 1;
            self.content.make(number, ledger.writes, ledger.spare_buffers.pop())
        };
        let info = self.bucket.put(&key(number), bytes.clone(), PutOptions::default()).await?;
        self.ledger.borrow_mut().spare_buffers.push(bytes);
        Ok(info.version)
    }
}
