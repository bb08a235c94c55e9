//! Who may attach, listen and send.
