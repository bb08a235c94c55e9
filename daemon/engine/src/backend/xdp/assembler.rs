//! Just enough of the BPF instruction set (RFC 9669) to write the program without a compiler.

use std::os::fd::RawFd;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

#[derive(Clone, Copy)]
pub(super) enum Register {
    /// What a call returns.
    R0 = 0,
    /// From here to `R4`, a call's arguments.
    R1 = 1,
    R2 = 2,
    R3 = 3,
    R4 = 4,
    /// Preserved across a call.
    R6 = 6,
    /// The top of the stack.
    Stack = 10,
}

#[derive(Clone, Copy)]
pub(super) enum Width {
    U32 = 0x00,
    U16 = 0x08,
    U8 = 0x10,
}

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Add = 0x00,
    And = 0x50,
    ShiftRight = 0x70,
    Set = 0xb0,
}

#[derive(Clone, Copy)]
pub(super) enum Condition {
    Always = 0x00,
    Equal = 0x10,
    Greater = 0x20,
    AnyBitSet = 0x40,
    NotEqual = 0x50,
}

/// A register or a number.
pub(super) trait Operand {
    /// The opcode's source bit, the register and the number.
    fn encode(self) -> (u8, Register, i32);
}

impl Operand for Register {
    fn encode(self) -> (u8, Register, i32) {
        (0x08, self, 0)
    }
}

impl Operand for i32 {
    fn encode(self) -> (u8, Register, i32) {
        (0, Register::R0, self)
    }
}

/// A forward jump target. It holds the jumps to patch when it is bound.
#[derive(Default)]
pub(super) struct Label(Vec<usize>);

#[derive(Default)]
pub(super) struct Assembler(Vec<Instruction>);

impl Assembler {
    fn emit(&mut self, code: u8, to: Register, from: Register, offset: i16, immediate: i32) {
        let (to, from) = (to as u8, from as u8);
        let registers = if cfg!(target_endian = "big") { to << 4 | from } else { from << 4 | to };
        self.0.push(Instruction { code, registers, offset, immediate });
    }

    pub(super) fn apply(&mut self, to: Register, operation: Operation, operand: impl Operand) {
        let (source, from, number) = operand.encode();
        self.emit(0x07 | operation as u8 | source, to, from, 0, number);
    }

    pub(super) fn set(&mut self, to: Register, operand: impl Operand) {
        self.apply(to, Operation::Set, operand);
    }

    /// Gives `to` the address of an offset in the stack.
    pub(super) fn stack_address(&mut self, to: Register, offset: i16) {
        self.set(to, Register::Stack);
        self.apply(to, Operation::Add, i32::from(offset));
    }

    pub(super) fn load_map(&mut self, to: Register, map: RawFd) {
        // This instruction takes two slots, and this source says that the number is a map's descriptor.
        self.emit(0x18, to, Register::R1, 0, map);
        self.emit(0, Register::R0, Register::R0, 0, 0);
    }

    pub(super) fn load(&mut self, to: Register, width: Width, base: Register, offset: i16) {
        self.emit(0x61 | width as u8, to, base, offset, 0);
    }

    /// Stores on the stack.
    pub(super) fn store(&mut self, width: Width, offset: i16, from: Register) {
        self.emit(0x63 | width as u8, Register::Stack, from, offset, 0);
    }

    /// Jumps if `R0` meets the condition.
    pub(super) fn jump(&mut self, condition: Condition, operand: impl Operand, to: &mut Label) {
        let (source, from, number) = operand.encode();
        to.0.push(self.0.len());
        self.emit(0x05 | condition as u8 | source, Register::R0, from, 0, number);
    }

    /// Makes the next instruction the target of the jumps to `label`.
    pub(super) fn bind(&mut self, label: Label) {
        for jump in label.0 {
            self.0[jump].offset = (self.0.len() - jump - 1) as i16;
        }
    }

    pub(super) fn call(&mut self, helper: i32) {
        self.emit(0x85, Register::R0, Register::R0, 0, helper);
    }

    pub(super) fn exit(&mut self) {
        self.emit(0x95, Register::R0, Register::R0, 0, 0);
    }

    pub(super) fn finish(self) -> Vec<Instruction> {
        self.0
    }
}
