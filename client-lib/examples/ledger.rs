//! Applies each payment exactly once, even if this program or its host crashes: the message's place
//! in its stream is committed to SQLite together with its effect.
//!
//! ```sh
//! cargo run --example ledger -- ledger.db &
//! amo call --durable payments /ledger "savings 25"
//! ```

use std::error::Error;

use rusqlite::{Connection, OptionalExtension};

const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    CREATE TABLE IF NOT EXISTS accounts (name TEXT PRIMARY KEY, balance INTEGER) STRICT;
    CREATE TABLE IF NOT EXISTS applied (
        stream INTEGER, sequence INTEGER, reply TEXT, PRIMARY KEY (stream, sequence)
    ) STRICT;
";

pub(crate) fn serve(path: &str) -> Result<(), Box<dyn Error>> {
    let mut database = Connection::open(path)?;
    database.execute_batch(SCHEMA)?;
    let listener = amo::Options::new().redeliver(true).listen("ledger")?;
    loop {
        let payment = listener.recv()?;
        let reply = match payment.durable() {
            Some(place) => apply_once(&mut database, place, &payment)?,
            None => "refused: payments must come in a durable stream".into(),
        };
        // After a crash before this, the message comes again.
        payment.reply(reply);
    }
}

fn apply_once(
    database: &mut Connection,
    place: &amo::Durable,
    payment: &[u8],
) -> rusqlite::Result<String> {
    let (stream, sequence) = (place.stream() as i64, place.sequence() as i64);
    let transaction = database.transaction()?;
    if place.is_redelivery() {
        let query = "SELECT reply FROM applied WHERE stream = ? AND sequence = ?";
        let earlier = transaction.query_row(query, (stream, sequence), |row| row.get(0));
        if let Some(reply) = earlier.optional()? {
            return Ok(reply);
        }
    }
    let reply = apply(&transaction, payment)?;
    transaction.execute("INSERT INTO applied VALUES (?, ?, ?)", (stream, sequence, &reply))?;
    transaction.commit()?;
    Ok(reply)
}

/// A bad message gets a reply too. If it ended the program, it would come again for ever.
fn apply(database: &Connection, payment: &[u8]) -> rusqlite::Result<String> {
    let parse = || {
        let (account, amount) = str::from_utf8(payment).ok()?.split_once(' ')?;
        Some((account, amount.parse::<i32>().ok()?))
    };
    let Some(payment) = parse() else { return Ok("refused: write ACCOUNT AMOUNT".into()) };
    let add = "INSERT INTO accounts VALUES (?1, ?2)
               ON CONFLICT DO UPDATE SET balance = balance + ?2 RETURNING balance";
    database.query_row(add, payment, |row| row.get::<_, i64>(0)).map(|it| format!("balance {it}"))
}

fn main() -> Result<(), Box<dyn Error>> {
    serve(&std::env::args().nth(1).ok_or("give the database's file")?)
}
