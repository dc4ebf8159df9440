-- This file mirrors state/window.go and state/gauge.go. These are the places in the runs of a window,
-- a gauge and a burst.
local TOTAL_A, TOTAL_B, LOGGED_A, LOGGED_B, BORN, LAST, DUE, WRITES = 0, 1, 2, 3, 4, 5, 6, 7
local LEVEL, RATE, STAMP, WRITES_SEEN = 0, 1, 2, 3
local ENDS, DAY_END, BEGUN = 0, 1, 2

-- A log has a field of its own, since it is needed only once a slice. It is the time of its newest
-- entry, and then the entries: each a time, modulo 65536, and two amounts.
local ENTRY, ENTRY_SIZE, FIRST_ENTRY = '<I2I5I5', 12, 7

local function sliceOf(time, span)
  return (time * SLICES - time * SLICES % span) / span
end

local function logOf(scope, window)
  local logs, record, name = scope[LOGS] or {}, scope[RECORD], window.logPrefix .. names[scope[FIELD]]
  if not logs[window] then
    local value = record[window.at + LOGGED_A] + record[window.at + LOGGED_B] > 0 and call('HGET', keyOf[scope[FIELD]], name)
    scope[LOGS], logs[window] = logs, { value = value or '', changed = false }
    logsRead[#logsRead + 1], logsRead[#logsRead + 2] = name, value
  end
  return logs[window]
end

local function entryAt(log, position, last)
  local stamp, a, b = unpackBytes(ENTRY, log.value, position)
  return last - (last - stamp) % 65536, a, b
end

local function tidy(scope, record, window)
  local at, span = window.at, window.span
  local totalA, totalB, loggedA, loggedB, born, last = unpack(record, at, at + LAST)
  local slice, presentA, presentB = sliceOf(now, span), totalA - loggedA, totalB - loggedB
  local due = math.ceil((slice + 1) * span / SLICES)
  if last + span <= now then
    loggedA, loggedB, presentA, presentB, born, last = 0, 0, 0, 0, now, 0
  else
    local log, first, entry = logOf(scope, window), FIRST_ENTRY, ''
    while first <= #log.value do
      local time, a, b = entryAt(log, first, last)
      if time + span > now then
        due = min(due, time + span)
        break
      end
      loggedA, loggedB, first = loggedA - a, loggedB - b, first + ENTRY_SIZE
    end
    if first > #log.value then
      loggedA, loggedB, due = 0, 0, min(due, last + span)
    end
    if presentA + presentB > 0 and sliceOf(last, span) < slice then
      entry = pack(ENTRY, last % 65536, presentA, presentB)
      loggedA, loggedB, presentA, presentB = loggedA + presentA, loggedB + presentB, 0, 0
    end
    log.value, log.changed = pack('<I6', last) .. sub(log.value, first) .. entry, first > FIRST_ENTRY or entry ~= ''
  end
  record[at + TOTAL_A], record[at + LOGGED_A], record[at + BORN] = loggedA + presentA, loggedA, born
  record[at + TOTAL_B], record[at + LOGGED_B], record[at + LAST], record[at + DUE] = loggedB + presentB, loggedB, last, due
end

local function levelAt(record, gauge, threshold, time)
  local level, rate, stamp = record[gauge.at + LEVEL], record[gauge.at + RATE], record[gauge.at + STAMP]
  if gauge.fixed then
    return stamp >= time - time % gauge.span and level or 0
  end
  level = level - (time > stamp and time - stamp or 0) * (rate > threshold and rate or threshold)
  return level > 0 and level or 0
end

local function fill(record, gauge, threshold, time, a, b)
  local level = levelAt(record, gauge, threshold, time) + (gauge.lane == 0 and a or b) * gauge.scale
  record[gauge.at + LEVEL], record[gauge.at + RATE], record[gauge.at + STAMP] = level, threshold, time
end

-- openWindow brings a window to now. A gauge that has not kept up with it is made from the log.
local function openWindow(scope, window)
  local record, at, gauges = scope[RECORD], window.at, window.gauges
  if now >= record[at + DUE] then
    tidy(scope, record, window)
  end
  for g = 1, #gauges do
    local gauge = gauges[g]
    if record[gauge.at + WRITES_SEEN] ~= record[at + WRITES] then
      local log, threshold = logOf(scope, window), scope[gauge.threshold]
      local totalA, totalB, loggedA, loggedB, _, last = unpack(record, at, at + LAST)
      record[gauge.at + LEVEL] = 0
      for position = FIRST_ENTRY, #log.value, ENTRY_SIZE do
        fill(record, gauge, threshold, entryAt(log, position, last))
      end
      fill(record, gauge, threshold, last, totalA - loggedA, totalB - loggedB)
    end
  end
end

-- chargeWindow adds amounts to a window and its gauges. With none, it only brings the gauges to now.
local function chargeWindow(scope, window, a, b)
  local record, at, gauges = scope[RECORD], window.at, window.gauges
  local writes = record[at + WRITES] + 1
  for g = 1, #gauges do
    local gauge, burst = gauges[g], gauges[g].burst
    fill(record, gauge, burst and record[burst.at + ENDS] > now and burst.threshold or scope[gauge.threshold], now, a, b)
    record[gauge.at + WRITES_SEEN] = writes
  end
  record[at + TOTAL_A], record[at + TOTAL_B], record[at + WRITES] = record[at + TOTAL_A] + a, record[at + TOTAL_B] + b, writes
  record[at + LAST] = a + b > 0 and now or record[at + LAST]
end
