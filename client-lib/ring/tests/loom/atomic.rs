//! The atomics that the ring is built on under `--cfg loom`. They note each place in its source
//! that asks for an ordering, and can make one such place `Relaxed`.

#![allow(missing_docs, reason = "they mirror the standard library's")]

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::panic::Location;
pub use std::sync::atomic::Ordering;

pub type Site = &'static Location<'static>;

// Loom runs all of a model's threads on the thread that checks it.
thread_local! {
    /// The places reached that asked for more than `Relaxed`.
    pub static REACHED: RefCell<BTreeSet<Site>> = const { RefCell::new(BTreeSet::new()) };
    /// The place whose ordering is made `Relaxed`. A fence there is left out.
    pub static WEAKENED: Cell<Option<Site>> = const { Cell::new(None) };
}

#[track_caller]
fn effective(requested: Ordering) -> Ordering {
    let site = Location::caller();
    if requested != Ordering::Relaxed {
        REACHED.with_borrow_mut(|reached| reached.insert(site));
    }
    if WEAKENED.get() == Some(site) { Ordering::Relaxed } else { requested }
}

#[track_caller]
pub fn fence(ordering: Ordering) {
    if effective(ordering) != Ordering::Relaxed {
        loom::sync::atomic::fence(ordering);
    }
}

macro_rules! atomic {
    ($name:ident, $int:ty) => {
        #[derive(Default)]
        pub struct $name(loom::sync::atomic::$name);

        impl $name {
            #[track_caller]
            pub fn load(&self, ordering: Ordering) -> $int {
                self.0.load(effective(ordering))
            }

            #[track_caller]
            pub fn store(&self, value: $int, ordering: Ordering) {
                self.0.store(value, effective(ordering));
            }

            #[track_caller]
            pub fn swap(&self, value: $int, ordering: Ordering) -> $int {
                self.0.swap(value, effective(ordering))
            }
        }
    };
}

atomic!(AtomicU32, u32);
atomic!(AtomicU64, u64);
