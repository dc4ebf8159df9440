-- The files of this folder are joined into one script. This one comes first: it reads the call and
-- keeps the workspace's own state. The files of the folder general are joined inside the function
-- buildGeneral, because Lua makes every function anew on each call, and most calls need few.
--
-- Every counter is a field of one hash, so that a call costs one HMGET and one HSET however many
-- scopes it touches. Each value begins with the time at which it expires, for the sweep.
local COUNTERS, OPEN, DUE, SLOTS, LATE = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]

local call, pack, unpackBytes = redis.call, struct.pack, struct.unpack
local floor, ceil, min, max, sub = math.floor, math.ceil, math.min, math.max, string.sub

-- These mirror constants of the Go package meter, as do those of the general path.
local SLICES, ADMIT, DRY_RUN, OLD_VERSION, WRONG_TIME = 60, 1, 1, 6, 7

-- The call is one flat MessagePack list: a header, the state's field and the counters' names, the
-- reservations' ids, three items a counter, and the operations. The reply is flat too.
local input = cmsgpack.unpack(ARGV[1])
local counterCount, idCount = input[4], input[5]
local NAMES = 6
local IDS = NAMES + counterCount
local SHAPES = IDS + idCount

-- sized returns an empty list with room for n items. Growing one item by item costs far more.
local function sized(n)
  return { unpack(KEYS, 6, 5 + min(n, 4000)) }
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

-- staleness says why counters that begin with a version and two times at i cannot be used, if so.
local function staleness(i)
  if input[i] < fence then
    return OLD_VERSION
  elseif now < input[i + 1] or now >= input[i + 2] then
    return WRONG_TIME
  end
end

-- State that was last written under another replication id may be an old copy, left by a failover
-- or loaded from a snapshot. Neither happens within 50 ms, so INFO is not needed on every call.
local checking = math.abs(realNow - checkedAt) >= 50
if checking then
  local info = redis.pcall('INFO', 'replication')
  local running = type(info) == 'string' and string.match(info, 'master_replid:(%x+)') or ''
  if not stored[1] or running ~= server then
    epoch = cutNow()
  end
  checkedAt, server, stateChanged = realNow, running, true
end

-- The reply begins with the call's instant. A later one appears in it only as a cut.
local output, outputSize = sized(idCount * 3 + 1), 1
output[1] = instant

-- changedRecords has the packed form of each changed record that is not a counter, by name.
local changedRecords = {}

-- shapes holds the counters that need the general path. A counter without one is a window on
-- requests and tokens under hard sliding limits alone, and has its capacities in capacityA and
-- capacityB. Tables that run over counters are indexed by the counter's number in the call.
local shapes, capacityA, capacityB, dirty = {}, sized(counterCount), sized(counterCount), sized(counterCount)
