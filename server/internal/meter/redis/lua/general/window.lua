-- This file reads, charges and refunds a window under any algorithm.

-- eachEntry visits the log and the present slice, oldest first, until visit returns a value.
local function eachEntry(c, visit)
  for offset = 1, #logs[c], ENTRY_SIZE[widths[c]] do
    local found = visit(entryAt(c, offset))
    if found then
      return found
    end
  end
  return visit(last[c], totalA[c] - loggedA[c], totalB[c] - loggedB[c])
end

-- gaugeOf returns a limit's gauge. One that the last write did not keep is made from the log, as if
-- its algorithm had been in force all along. A bucket's level is scaled by the span, so that a
-- millisecond drains a whole number.
local function gaugeOf(c, limit)
  gauges[c] = gauges[c] or {}
  local gauge, fixed, span = gauges[c][limit.gauge], limit.algorithm == FIXED, spans[c]
  if gauge then
    return gauge
  end
  gauge = shapes[c].kept and shapes[c].kept[limit.gauge]
  if not gauge or gauge.fixed ~= fixed then
    gauge = { fixed = fixed, level = 0, stamp = 0, rate = limit.threshold }
    eachEntry(c, function(time, a, b)
      local amount = limit.lane == 0 and a or b
      if fixed then
        gauge.level = (floor(time / span) == floor(gauge.stamp / span) and gauge.level or 0) + amount
      else
        gauge.level = max(0, gauge.level - (time - gauge.stamp) * gauge.rate) + amount * span
      end
      gauge.stamp = time
    end)
  end
  gauges[c][limit.gauge] = gauge
  return gauge
end

-- levelOf returns a gauge's level now, and the rate at which it drains. A bucket drains at the
-- higher of its old and new rates until it is next written.
local function levelOf(gauge, span, threshold)
  if gauge.fixed then
    return floor(gauge.stamp / span) >= floor(now / span) and gauge.level or 0
  end
  local rate = max(gauge.rate, threshold)
  return max(0, gauge.level - max(0, now - gauge.stamp) * rate), rate
end

-- slidingWait is the time until excess has left a lane.
local function slidingWait(c, lane, excess)
  local log, format, latest = logs[c], ENTRY[widths[c]], last[c]
  for offset = 1, #log, ENTRY_SIZE[widths[c]] do
    local stamp, a, b = unpackBytes(format, log, offset)
    excess = excess - (lane == 0 and a or b)
    if excess <= 0 then
      return latest - (latest - stamp) % 65536 + spans[c] - now
    end
  end
  return latest + spans[c] - now
end

-- probeWindow returns a limit's usage, its room, the time until it is empty, and the wait for need.
local function probeWindow(c, limit, size, need)
  local span, capacity = spans[c], size.capacity
  if limit.algorithm == SLIDING then
    local used = (limit.lane == 0 and totalA or totalB)[c]
    local excess = need - (capacity - used)
    return used, capacity - used, used > 0 and last[c] + span - now or 0,
      excess > 0 and slidingWait(c, limit.lane, excess) or 0
  end
  local level, rate = levelOf(gaugeOf(c, limit), span, size.threshold)
  if limit.algorithm == FIXED then
    local reset = span - now % span
    return level, capacity - level, reset, need > capacity - level and reset or 0
  end
  local used, reset = ceil(level / span), ceil(level / rate)
  if limit.algorithm == LEAKY_BUCKET then
    return used, level > 0 and 0 or capacity, reset, reset
  end
  return used, capacity - used, reset, max(0, ceil((level - (capacity - need) * span) / rate))
end

-- advanceGauges brings a window's gauges to now. It must run before the log changes.
local function advanceGauges(c, sizeOf)
  for _, limit in ipairs(shapes[c].limits) do
    if limit.algorithm ~= SLIDING then
      local gauge, threshold = gaugeOf(c, limit), sizeOf(limit).threshold
      gauge.level = levelOf(gauge, spans[c], threshold)
      gauge.stamp, gauge.rate, gauge.lane = max(now, gauge.stamp), threshold, limit.lane
    end
  end
end

-- The three functions below run for each counter of each Settle, so they compare in place of calling
-- min, max and floor.
local function chargeWindow(c, a, b)
  if a > 0 or b > 0 then
    totalA[c], totalB[c], dirty[c] = totalA[c] + a, totalB[c] + b, true
    if last[c] < now then
      last[c] = now
    end
    if gauges[c] then
      for _, gauge in pairs(gauges[c]) do
        gauge.level = gauge.level + (gauge.lane == 0 and a or b) * (gauge.fixed and 1 or spans[c])
      end
    end
  end
end

-- findSlice looks for the slice of an admission. It returns the slice's offset in the log, or 0 for
-- the present slice, and what each lane has taken from that slice on.
local function findSlice(c, admitted)
  if admitted < born[c] then
    return
  end
  local span, sinceA, sinceB = spans[c], totalA[c] - loggedA[c], totalB[c] - loggedB[c]
  local from = admitted * SLICES - admitted * SLICES % span
  local into = last[c] * SLICES - from
  if into >= 0 and into < span and (sinceA > 0 or sinceB > 0) then
    return 0, sinceA, sinceB
  end
  local size = ENTRY_SIZE[widths[c]]
  for offset = #logs[c] + 1 - size, 1, -size do
    local time, a, b = entryAt(c, offset)
    into, sinceA, sinceB = time * SLICES - from, sinceA + a, sinceB + b
    if into < span then
      return into >= 0 and offset or nil, sinceA, sinceB
    end
  end
end

-- refundWindow takes a and b out of the slice that findSlice found. othersA and othersB are what
-- other requests have taken from that slice on.
local function refundWindow(c, admitted, offset, a, b, othersA, othersB)
  local time, heldA, heldB = nil, totalA[c] - loggedA[c], totalB[c] - loggedB[c]
  if offset > 0 then
    time, heldA, heldB = entryAt(c, offset)
  end
  a, b = a < heldA and a or heldA, b < heldB and b or heldB
  if offset > 0 then
    local log, width = logs[c], widths[c]
    logs[c] = sub(log, 1, offset - 1) .. pack(ENTRY[width], time % 65536, heldA - a, heldB - b) .. sub(log, offset + ENTRY_SIZE[width])
    loggedA[c], loggedB[c] = loggedA[c] - a, loggedB[c] - b
  end
  totalA[c], totalB[c], dirty[c] = totalA[c] - a, totalB[c] - b, true
  if not gauges[c] then
    return
  end
  local span = spans[c]
  for _, gauge in pairs(gauges[c]) do
    local refund, others = a, othersA
    if gauge.lane == 1 then
      refund, others = b, othersB
    end
    if not gauge.fixed then
      -- What others have taken since the admission stays, so a refill is never refunded again.
      gauge.level = max(gauge.level - refund * span, min(gauge.level, max(0, others) * span))
    elseif floor(admitted / span) == floor(now / span) then
      gauge.level = max(0, gauge.level - refund)
    end
  end
end
