-- Admits come in runs that share a version, two times, flags, a lease and whether any counter is
-- general. Each then carries a reservation's number and body, its amounts, and the numbers of its
-- counters. The amounts are all six if the run is general, and otherwise requests and tokens.
local NO_ROOM_SEEN, POSITIONS = 2 ^ 61, 2048

local built

local function general()
  built = built or buildGeneral()
  return built
end

-- admitPlain is a short cut for what most calls are made of: admissions that fit, on plain windows
-- alone. It takes them from i on, and returns where it stopped and how many of count are left. Its
-- reply is short too: the positions of the two limits with the least room, as one negative number,
-- and their rooms.
local function admitPlain(i, count, header, expires)
  local input, totalA, totalB, capacityA, capacityB = input, totalA, totalB, capacityA, capacityB
  local last, dirty, now, held, output = last, dirty, now, held, output
  while count > 0 do
    local r, requests, tokens, first = input[i], input[i + 2], input[i + 3], i + 5
    local stop = i + 4 + input[i + 4]
    local roomA, leastA, roomB, leastB = NO_ROOM_SEEN, nil, NO_ROOM_SEEN, nil
    for k = first, stop do
      local c = input[k]
      local a, b = capacityA[c] - totalA[c], capacityB[c] - totalB[c]
      if a < roomA then
        roomA, leastA = a, k
      end
      if b < roomB then
        roomB, leastB = b, k
      end
    end
    if requests > roomA or tokens > roomB or roomB <= 0 or requests == 0 or not leastA or held[r] then
      break
    end
    for k = first, stop do
      local c = input[k]
      totalA[c] = totalA[c] + requests
      totalB[c] = totalB[c] + tokens
      dirty[c] = true
      if last[c] < now then
        last[c] = now
      end
    end
    held[r], heldChanged[r] = header .. input[i + 1], true
    file(r, expires)
    local o = outputSize
    output[o + 1], output[o + 2], output[o + 3] = -1 - (leastA - first) * POSITIONS - (leastB - first), roomA - requests, roomB - tokens
    i, count, outputSize = stop + 1, count - 1, o + 3
  end
  return i, count
end

local function admit(i)
  local stale, flags, expires, mixed, count = staleness(i), input[i + 3], now + input[i + 4], input[i + 5], input[i + 6]
  local header, width = pack(HEADER, instant, expires, 0), mixed and 6 or 2
  local plain = not mixed and not stale and flags % 2 < DRY_RUN
  i = i + 7
  while count > 0 do
    if plain then
      i, count = admitPlain(i, count, header, expires)
    end
    if count > 0 then
      -- An amount is at i + 1 plus its measure.
      local first = i + width + 3
      local stop = first + input[first - 1] - 1
      general().admit(input[i], i + 1, first, stop, header, expires, flags, stale)
      i, count = stop + 1, count - 1
    end
  end
  return i
end
