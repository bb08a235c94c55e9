//! The body of the fuzz target `frame` in `fuzz/`, run on seeded random input.

mod frames;
#[path = "../../../fuzz/seeded.rs"]
mod seeded;

#[test]
fn a_built_frame_reads_back_and_a_changed_one_is_taken_only_if_it_is_sound() {
    seeded::check(frames::run, 20_000, 400, 100);
}
