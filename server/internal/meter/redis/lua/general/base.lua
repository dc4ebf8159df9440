-- This file opens the general path, with what all of its parts use.
local MAX_AMOUNT, NEVER, SLOT_WAIT, WAIT_NOTICE, LATE_MEMORY = 9e15, -1, 1000, 5000, 9e7
local REQUESTS, COST = 1, 6
local WINDOW, PERIOD = 1, 2
local SLIDING, LEAKY_BUCKET, FIXED = 0, 2, 3
local WAITING, WAIVE_COST, LATE_SETTLE, UNSHARED = 2, 4, 8, 16
local DONE, DENIED, REPEATED, LAPSED, ABSENT, UNBUILT = 1, 2, 3, 4, 5, 8
local BREACHED, WATCHED, BURST_BEGAN, PREDATES = 1, 2, 3, 4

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

-- amountAt reads an operation's amount of a measure, which may be that of an unused lane.
local function amountAt(amounts, measure)
  return measure > 0 and input[amounts + measure] or 0
end

-- fetch reads a small record that is not a counter, such as a family or a burst, once a call. A
-- record is a list of four numbers, the first its expiry, and is all zeros if it is missing.
local RECORD = '>I6ddd'
local records = {}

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
  records[name], changedRecords[name] = record, pack(RECORD, unpack(record, 1, 4))
end
