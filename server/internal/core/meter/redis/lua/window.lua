-- This file mirrors state/window.go and state/gauge.go. These are the places in the runs of a window,
-- a gauge and a burst.
local TOTAL_A, TOTAL_B, LOGGED_A, LOGGED_B, BORN, LAST, DUE, WRITES, LOG = 2, 3, 4, 5, 6, 7, 8, 9, 10
local LEVEL, RATE, STAMP, WRITES_SEEN = 2, 3, 4, 5
local ENDS, DAY_END, BEGUN = 2, 3, 4

-- An entry of a log is its time, modulo 65536, and two amounts.
local WINDOW_START, WINDOW_RUN, ENTRY, ENTRY_SIZE = '<c8ddddddddI2', '<c8ddddddddI2c0', '<I2I5I5', 12

local function entryAt(log, last, position)
  local stamp, a, b = unpackBytes(ENTRY, log, position)
  return last - (last - stamp) % 65536, a, b
end

-- tidy logs a slice that has ended and drops those that have left the window. It takes and returns a run.
local function tidy(span, totalA, totalB, loggedA, loggedB, born, last, _, writes, log)
  local began, presentA, presentB, first, entry = now * SLICES - now * SLICES % span, totalA - loggedA, totalB - loggedB, 1, ''
  local due = ceil((began + span) / SLICES)
  if last + span <= now then
    return 0, 0, 0, 0, now, 0, due, writes, ''
  end
  while first <= #log do
    local time, a, b = entryAt(log, last, first)
    if time + span > now then
      due = min(due, time + span)
      break
    end
    loggedA, loggedB, first = loggedA - a, loggedB - b, first + ENTRY_SIZE
  end
  if presentA + presentB > 0 and last * SLICES < began then
    entry, due = pack(ENTRY, last % 65536, presentA, presentB), min(due, last + span)
    loggedA, loggedB, presentA, presentB = loggedA + presentA, loggedB + presentB, 0, 0
  end
  return loggedA + presentA, loggedB + presentB, loggedA, loggedB, born, last, due, writes, (first > 1 and sub(log, first) or log) .. entry
end

-- takeBack takes a and b out of the slice of an admission, if the window still has that. It returns what
-- has changed of the run, and what had been taken from that slice on.
local function takeBack(span, totalA, totalB, loggedA, loggedB, last, log, admitted, a, b)
  local began, time, position = admitted * SLICES - admitted * SLICES % span, now, #log + 1
  local heldA, heldB, sinceA, sinceB = totalA - loggedA, totalB - loggedB, totalA - loggedA, totalB - loggedB
  while time * SLICES >= began + span and position > 1 do
    position = position - ENTRY_SIZE
    time, heldA, heldB = entryAt(log, last, position)
    sinceA, sinceB = sinceA + heldA, sinceB + heldB
  end
  a, b = a < heldA and a or heldA, b < heldB and b or heldB
  if time * SLICES < began or time * SLICES >= began + span then
    a, b = 0, 0
  elseif position <= #log then
    log = sub(log, 1, position - 1) .. pack(ENTRY, time % 65536, heldA - a, heldB - b) .. sub(log, position + ENTRY_SIZE)
    loggedA, loggedB = loggedA - a, loggedB - b
  end
  return totalA - a, totalB - b, loggedA, loggedB, log, sinceA, sinceB
end

local function levelAt(run, gauge, threshold, time)
  if gauge.fixed then
    return run[STAMP] >= time - time % gauge.span and run[LEVEL] or 0
  end
  return max(0, run[LEVEL] - max(0, time - run[STAMP]) * max(run[RATE], threshold))
end

local function fill(run, gauge, threshold, time, a, b)
  run[LEVEL], run[RATE], run[STAMP] = levelAt(run, gauge, threshold, time) + (gauge.lane == 0 and a or b) * gauge.scale, threshold, time
end

-- openWindow brings a window to now. A gauge that has not kept up with it is made from the log.
local function openWindow(scope, window, run)
  scope.runs[window.label] = run
  for _, gauge in ipairs(window.gauges) do
    local gaugeRun, threshold = scope.runs[gauge.label], scope.given[gauge.threshold]
    if gaugeRun[WRITES_SEEN] ~= run[WRITES] then
      gaugeRun[LEVEL] = 0
      for position = 1, #run[LOG], ENTRY_SIZE do
        fill(gaugeRun, gauge, threshold, entryAt(run[LOG], run[LAST], position))
      end
      fill(gaugeRun, gauge, threshold, run[LAST], run[TOTAL_A] - run[LOGGED_A], run[TOTAL_B] - run[LOGGED_B])
    end
  end
end

-- chargeWindow adds amounts to a window and its gauges. Before a refund, it brings the gauges to now.
local function chargeWindow(scope, window, a, b, refunding)
  local run, writes = scope.runs[window.label], a + b > 0 or refunding
  run[TOTAL_A], run[TOTAL_B], run[WRITES], run[LAST] = run[TOTAL_A] + a, run[TOTAL_B] + b, run[WRITES] + (writes and 1 or 0), a + b > 0 and now or run[LAST]
  for _, gauge in ipairs(writes and window.gauges or {}) do
    local bursting = gauge.burst and scope.runs[gauge.burst.label][ENDS] > now
    fill(scope.runs[gauge.label], gauge, bursting and gauge.burst.threshold or scope.given[gauge.threshold], now, a, b)
    scope.runs[gauge.label][WRITES_SEEN] = run[WRITES]
  end
end
