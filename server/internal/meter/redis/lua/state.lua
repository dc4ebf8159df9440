-- The files of this folder are joined into one script. This one comes first: it reads the call and
-- keeps the workspace's own state.
--
-- Every counter is a field of one hash, so that a call costs one HMGET and one HSET however many
-- scopes it touches. Each value begins with the time at which it expires, for the sweep.
local COUNTERS, OPEN, DUE, SLOTS, LATE = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]

local call, pack, unpackBytes = redis.call, struct.pack, struct.unpack
local floor, ceil, min, max, sub = math.floor, math.ceil, math.min, math.max, string.sub

-- These mirror the constants of the Go package meter.
local MAX_AMOUNT, NEVER, SLOT_WAIT, WAIT_NOTICE, LATE_MEMORY, SLICES = 9e15, -1, 1000, 5000, 9e7, 60
local REQUESTS, COST = 1, 6
local WINDOW, PERIOD = 1, 2
local SLIDING, LEAKY_BUCKET, FIXED = 0, 2, 3
local DRY_RUN, WAITING, WAIVE_COST, LATE_SETTLE, UNSHARED = 1, 2, 4, 8, 16
local DONE, DENIED, REPEATED, LAPSED, ABSENT, OLD_VERSION, WRONG_TIME, UNBUILT = 1, 2, 3, 4, 5, 6, 7, 8
local BREACHED, WATCHED, BURST_BEGAN, PREDATES = 1, 2, 3, 4

-- The call is one flat MessagePack list: a header, the state's field and the counters' names, the
-- reservations' ids, three items a counter, and the operations. The reply is flat too.
local input = cmsgpack.unpack(ARGV[1])
local counterCount, idCount = input[4], input[5]
local NAMES = 6
local IDS = NAMES + counterCount
local SHAPES = IDS + idCount
local output, outputSize = {}, 0

local function reply(...)
  local values = { ... }
  for i = 1, #values do
    output[outputSize + i] = values[i]
  end
  outputSize = outputSize + #values
end

local function has(flags, flag)
  return flags % (flag + flag) >= flag
end

local clock = call('TIME')
local realNow = clock[1] * 1000 + floor(clock[2] / 1000)
local stored = call('HMGET', COUNTERS, unpack(input, NAMES, IDS))

-- epoch is the instant since which the counters are whole, and latestCut the least instant that an
-- admission may get. fence is the least configuration version that may be used.
local STATE = '>I6ddddds'
local epoch, latestCut, fence, announceUntil, checkedAt, server = 0, 0, 0, 0, 0, ''
local stateChanged = false
if stored[1] then
  local _
  _, epoch, latestCut, fence, announceUntil, checkedAt, server = unpackBytes(STATE, stored[1])
end

local instant = max((input[1] > 0 and input[1] or realNow) * 1000, latestCut)
local now = floor(instant / 1000)

local function cutNow()
  instant = instant + 1
  latestCut, stateChanged = instant, true
  return instant
end

-- State that was last written by another Redis process may be an old copy, left by a failover or
-- loaded from a snapshot. Neither happens within 50 ms, so INFO is not needed on every call.
local checking = math.abs(realNow - checkedAt) >= 50
if checking then
  local info = redis.pcall('INFO', 'server')
  local running = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
  if not stored[1] or running ~= server then
    epoch = cutNow()
  end
  checkedAt, server, stateChanged = realNow, running, true
end

-- writes collects the fields and values of the one HSET.
local writes, writeCount = {}, 0

local function write(name, value)
  writes[writeCount + 1], writes[writeCount + 2] = name, value
  writeCount = writeCount + 2
end

-- fetch reads a small record that is not a counter, such as a family or a burst, once a call. A
-- record is a list of four numbers, the first its expiry, and is all zeros if it is missing.
local RECORD = '>I6ddd'
local records, changedRecords = {}, {}

local function fetch(name)
  local record = records[name]
  if not record then
    local value = call('HGET', COUNTERS, name)
    record = value and { unpackBytes(RECORD, value) }
    if not record or record[1] <= now then
      record = { 0, 0, 0, 0 }
    end
    records[name] = record
  end
  return record
end

local function put(name, record)
  records[name], changedRecords[name] = record, record
end

-- shapes holds the counters that need the general path. A counter without one is a window on
-- requests and tokens under hard sliding limits alone, and has its capacities in capacityA and
-- capacityB. Tables that run over counters are indexed by the counter's number in the call.
local shapes, capacityA, capacityB, dirty = {}, {}, {}, {}
