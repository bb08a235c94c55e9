-- A Wireshark dissector for amo's wire version 1, which wire.md describes.
--
--     tshark -X lua_script:amo.lua -r capture.pcapng -Y amo
--
-- It keeps to what Lua 5.2 and 5.4 share, so it has no bit operators.

local amo = Proto("amo", "amo, at-most-once messages")

local VERSION, PORT, HEADER = 1, 7461, 12
local KINDS = { [0] = "Notice", "Plain", "Plain", "Sealed", "Sealed", "Hello", "Welcome" }
local PARTS = {
    "CR", "CRR", "CRRACK", "CRACK", "REJ", "Data", "Reset", "DR", "DRACK",
    [128] = "Congested", [129] = "Challenge", [130] = "Response", [131] = "Size probe",
    [132] = "Size ack", [133] = "Fragment", [134] = "Go-away", [135] = "Go-away ack",
    [136] = "Finishing",
    [137] = "Uptime",
}
local RECORDS = {
    [0] = "Message", "Call", "Number", "Reply", "Done", "NotDelivered", "Unknown", "Go-away",
}
local REASONS = {
    [0] = "other", "no_service", "listener_gone", "dropped", "unreachable", "peer_restarted",
    "deadline", "too_large", "reply_too_large", "busy", "unresolved", "no_route", "loopback_only",
    "guard_mismatch", "sequence_mismatch", "window_mismatch", "incarnation_mismatch",
    "timing_mismatch", "key_mismatch", "key_required", "peer_has_no_key", "version_mismatch",
}

-- Fields ------------------------------------------------------------------------------------------

local fields, sizes = {}, {}

local function number(name, size, label, names, radix)
    local make = ProtoField["uint" .. size * 8]
    fields[name], sizes[name] = make("amo." .. name, label, radix or base.DEC, names), size
end

local function bytes(name, size, label)
    fields[name], sizes[name] = ProtoField.bytes("amo." .. name, label), size
end

number("version", 1, "Version")
number("kind", 1, "Kind", KINDS)
number("to", 1, "Receiver's steering byte")
number("from", 1, "Sender's steering byte")
number("link", 8, "Link id", nil, base.HEX)
number("session", 4, "Session id", nil, base.HEX)
number("counter", 4, "Counter")
number("attempt", 4, "Attempt")
number("reason", 1, "Reason", REASONS)
bytes("noise", 48, "Noise message")
bytes("signature", 32, "Signature")
bytes("sealed", nil, "Encrypted payload")
bytes("tag", 16, "Tag")
bytes("padding", nil, "Padding")
number("part", 1, "Frame or chunk", PARTS)
number("length", 2, "Length")
number("token", 8, "Token", nil, base.HEX)
number("size", 2, "Size")
number("fragment.id", 8, "Fragment id")
number("fragment.index", 1, "Index")
number("fragment.count", 1, "Count")
bytes("client", 16, "Client id")
number("incarnation", 4, "Client incarnation")
number("server", 8, "Server incarnation", nil, base.HEX)
bytes("node", 16, "Node id, low byte first")
number("stamp", 8, "Stamp (ns)")
number("quiet", 8, "Quiet time (ns)")
number("uptime", 8, "Uptime (ns)")
number("admission", 1, "Admission", { [0] = "cached", "handshake", "clock" })
number("confirm", 1, "DRACK wanted")
number("guard", 1, "Guard", { [0] = "rate", "sent-and-acked", "acked", "block" })
number("sequence_max", 4, "Largest sequence number")
number("window", 2, "Window")
number("incarnation_max", 4, "Largest incarnation number")
number("incarnation_interval", 8, "Incarnation interval (ns)")
number("reply_time", 8, "Reply time (ns)")
number("wait", 8, "Wait (ns)")
number("service_length", 1, "Length of the service's name")
number("flags", 1, "Flags", nil, base.HEX)
number("ack", 4, "Next sequence number")
number("credit", 8, "Credit")
number("delay", 4, "Delay (us)")
number("blocks", 1, "Blocks")
number("block.first", 4, "Block's first number")
number("block.count", 2, "Block's count")
number("seq", 4, "Sequence number")
bytes("data", nil, "Bytes")
number("record", 1, "Record", RECORDS)
number("record.number", 8, "Message number")
number("record.count", 8, "Count")
number("record.length", 8, "Length")
bytes("payload", nil, "Payload")
fields.service = ProtoField.string("amo.service", "Service")
amo.fields = fields

local malformed = ProtoExpert.new("amo.malformed", "Malformed, or cut short",
    expert.group.MALFORMED, expert.severity.ERROR)
local foreign = ProtoExpert.new("amo.other_version", "Another wire version",
    expert.group.UNDECODED, expert.severity.WARN)
amo.experts = { malformed, foreign }

-- What follows a datagram's header, and a chunk's or a frame's length.
local DATAGRAM_FIELDS = {
    [0] = "reason session", [3] = "session counter", [4] = "session counter",
    [5] = "attempt noise signature", [6] = "session noise signature",
}
local PART_FIELDS = {
    "node stamp guard sequence_max window incarnation_max incarnation_interval reply_time wait "
        .. "service_length",
    "server admission node quiet", "server", "server admission node", "reason node quiet",
    "server", "server node quiet", "server confirm", "server",
    [129] = "token", [130] = "token", [132] = "size",
    [133] = "fragment.id fragment.index fragment.count", [134] = "token", [135] = "token",
    [137] = "uptime",
}

-- Reading -----------------------------------------------------------------------------------------

local MALFORMED = {}
local Reader = {}
Reader.__index = Reader

local function reader(tvb, at, stop, tree)
    return setmetatable({ tvb = tvb, at = at, stop = stop, tree = tree }, Reader)
end

function Reader:left()
    return self.stop - self.at
end

function Reader:take(size)
    if size < 0 or size > self:left() then error(MALFORMED) end
    self.at = self.at + size
    return self.tvb(self.at - size, size)
end

-- Shows the fields that `names` lists, and returns their ranges by name.
function Reader:show(names)
    local ranges = {}
    for name in (names or ""):gmatch("%S+") do
        ranges[name] = self:take(sizes[name])
        self.tree:add_le(fields[name], ranges[name])
    end
    return ranges
end

function Reader:show_bytes(name, size)
    if size ~= 0 then self.tree:add(fields[name], self:take(size)) end
end

local function has(flags, flag)
    return math.floor(flags / flag) % 2 == 1
end

-- Records -----------------------------------------------------------------------------------------

-- The LEB128 number at an offset of `text`, and the offset after it; or nil if it is cut.
local function varint(text, at)
    local value, weight = 0, 1.0
    for place = at + 1, #text do
        local byte = text:byte(place)
        value, weight = value + byte % 128 * weight, weight * 128
        if byte < 128 then return value, place end
    end
end

-- The record whose head is at an offset of `text`, or nil if the head is cut.
local function record_at(text, start)
    local word, at = varint(text, start)
    if not word then return end
    local tag, value, second = text:byte(start + 1) % 8, math.floor(word / 8), nil
    if tag >= 3 then second, at = varint(text, at) end
    if not at or ((tag == 5 or tag == 6) and at == #text) then return end
    local record = { tag = tag, start = start, stop = at }
    if tag <= 1 then
        record.length = value
    elseif tag == 3 then
        record.number, record.length = value, second
    elseif tag == 7 then
        record.number = second
    else
        record.number, record.count = value, second
    end
    if tag == 5 or tag == 6 then record.reason, record.stop = text:byte(at + 1), at + 1 end
    return record
end

-- Reads a segment from a position: the bytes of a payload that are still to come, or the start of a
-- head. Returns the records whose heads end in it, and the position after it.
local function scan(segment, position)
    local text, at, records = position.head .. segment, position.skip, {}
    while at < #text do
        local record = record_at(text, at)
        if not record then return records, { skip = 0, head = text:sub(at + 1, at + 32) } end
        at = record.stop + (record.length or 0)
        record.start = math.max(record.start - #position.head, 0)
        record.stop = record.stop - #position.head
        records[#records + 1] = record
    end
    return records, { skip = at - #text, head = "" }
end

-- The connections whose requests were captured, and where each segment seen starts in its stream.
local connections, slots

function amo.init()
    connections, slots = {}, {}
end

local function new_stream()
    return { next = 0, position = { skip = 0, head = "" }, slots = {} }
end

-- A segment's slot gets its position once all before it have been seen.
local function follow(stream, modulus, seq, segment)
    local slot = stream.slots[seq] or { segment = segment }
    stream.slots[seq] = slot
    local due = stream.slots[stream.next]
    while due and not due.position do
        due.position = stream.position
        stream.position, due.segment = select(2, scan(due.segment, due.position)), nil
        stream.next = (stream.next + 1) % modulus
        -- Half a cycle on, that number will mean another segment.
        stream.slots[(stream.next + math.floor(modulus / 2) - 1) % modulus] = nil
        due = stream.slots[stream.next]
    end
    return slot
end

local function show_records(range, position, tree)
    for _, record in ipairs((scan(range:raw(), position))) do
        local head = range(record.start, record.stop - record.start)
        local item = tree:add(fields.record, head, record.tag)
        for _, name in ipairs({ "number", "count", "length" }) do
            if record[name] then item:add(fields["record." .. name], head, UInt64(record[name])) end
        end
        if record.reason then item:add(fields.reason, head, record.reason) end
        local here = math.min(record.length or 0, range:len() - record.stop)
        if here > 0 then item:add(fields.payload, range(record.stop, math.floor(here))) end
    end
end

-- Chunks and datagrams ----------------------------------------------------------------------------

-- Returns a summary.
local function body(r, pinfo, connection, to_server)
    local flags, summary = r:show("flags").flags:uint(), ""
    if has(flags, 1) then
        local ack = r:show("ack credit delay blocks")
        for _ = 1, ack.blocks:uint() do r:show("block.first block.count") end
        summary = has(flags, 2) and " ack=" .. ack.ack:le_uint() or " ack"
    end
    if has(flags, 4) then
        local seq = r:show("seq").seq:le_uint()
        local place, range = pinfo.number .. ":" .. r.at, r:take(math.max(r:left(), 1))
        local item = r.tree:add(fields.data, range)
        if connection and not pinfo.visited then
            slots[place] = follow(connection[to_server], connection.modulus, seq, range:raw())
        end
        local position = slots[place] and slots[place].position
        if position then show_records(range, position, item) end
        summary = summary .. " seq=" .. seq .. " len=" .. range:len()
    end
    return summary .. (has(flags, 8) and " probe" or "")
end

local function chunk(r, pinfo, kind, to_server)
    local id = r:show("client incarnation")
    local key, head, summary = id.client:raw() .. id.incarnation:raw(), r:show(PART_FIELDS[kind]), ""
    local connection = connections[key]
    if kind == 1 then
        local service = r:take(head.service_length:uint())
        r.tree:add(fields.service, service, service:string(ENC_UTF_8))
        summary = " " .. service:string(ENC_UTF_8)
        local modulus = head.sequence_max:le_uint() + 1
        connection = connection or { modulus = modulus, [true] = new_stream(), [false] = new_stream() }
        connections[key] = connection
    elseif kind == 3 and connection and not connection.is_proved then
        -- After the 3-way handshake, what was in the first flight is numbered afresh.
        connection.is_proved, connection[true] = true, new_stream()
    elseif kind == 5 then
        summary = " " .. (REASONS[head.reason:uint()] or "other")
    end
    return r:left() > 0 and summary .. body(r, pinfo, connection, to_server) or summary
end

local function payload(r, pinfo, to_server, summaries)
    while r:left() > 0 do
        local start = r.at
        local kind = r:take(1):uint()
        if kind == 0 then
            r.at = start
            return r:show_bytes("padding", r:left())
        end
        r:take(r:take(2):le_uint())
        local name = PARTS[kind] or "Unknown"
        local part = reader(r.tvb, start, r.at, r.tree:add(r.tvb(start, r.at - start), name))
        part:show("part length")
        if kind >= 128 then
            part:show(PART_FIELDS[kind])
            part:show_bytes("data", part:left())
        elseif PARTS[kind] then
            name = name .. chunk(part, pinfo, kind, to_server)
        end
        if part:left() > 0 then error(MALFORMED) end
        summaries[#summaries + 1] = name
    end
end

local function datagram(r, pinfo, summaries)
    local header = r:show("version kind to from link")
    local kind = header.kind:uint()
    r.tree:append_text(kind % 2 == 1 and ", to the server" or ", to the client")
    if header.version:uint() ~= VERSION and kind ~= 0 then
        summaries[#summaries + 1] = "Version " .. header.version:uint()
        return r.tree:add_proto_expert_info(foreign)
    elseif not KINDS[kind] then
        error(MALFORMED)
    elseif KINDS[kind] == "Plain" then
        return payload(r, pinfo, kind == 1, summaries)
    end
    local head, summary = r:show(DATAGRAM_FIELDS[kind]), KINDS[kind]
    if head.counter then
        r:show_bytes("sealed", r:left() - sizes.tag)
        r:show("tag")
        summary = summary .. " " .. head.counter:le_uint()
    elseif head.reason then
        summary = summary .. " " .. (REASONS[head.reason:uint()] or "other")
    end
    summaries[#summaries + 1] = summary
end

-- With segmentation offload, a host captures a batch of datagrams as one. They are of one size, but
-- for the last, and have the same header.
local function stride(text)
    local header = text:sub(1, HEADER)
    local size = (text:find(header, HEADER + 1, true) or #text + 1) - 1
    for at = size, #text - HEADER, size do
        if text:sub(at + 1, at + HEADER) ~= header then return #text end
    end
    return size
end

function amo.dissector(tvb, pinfo, tree)
    if tvb:len() == 0 then return 0 end
    local summaries, size = {}, stride(tvb:raw())
    for at = 0, tvb:len() - 1, size do
        local stop = math.min(at + size, tvb:len())
        local item = tree:add(amo, tvb(at, stop - at))
        local is_whole, problem = pcall(datagram, reader(tvb, at, stop, item), pinfo, summaries)
        if not is_whole then
            if problem ~= MALFORMED then error(problem) end
            item:add_proto_expert_info(malformed)
            summaries[#summaries + 1] = "Malformed"
        end
    end
    pinfo.cols.protocol = "amo"
    pinfo.cols.info = table.concat(summaries, ", ")
end

DissectorTable.get("udp.port"):add(PORT, amo)
